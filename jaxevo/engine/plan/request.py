"""A call of `minimize`, or a cell of a study, checked and ready to be solved."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh

from jaxevo._core import checks, precision
from jaxevo._core.function import Function
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo.algorithms import Algorithm
from jaxevo.engine.plan.data import as_tuple, check_traceable, one_row, rows_for, run_numbers
from jaxevo.engine.plan.notice import Notice
from jaxevo.engine.plan.setup import Setup, refuse_python_options
from jaxevo.engine.plan.slopes import has_useful_gradient
from jaxevo.engine.plan.statics import Statics, is_python_number, is_untraceable
from jaxevo.engine.plan.tracing import traced
from jaxevo.engine.run.host.marks import Host, refuse_gradients, workers_of
from jaxevo.engine.run.host.objective import HostObjective
from jaxevo.engine.run.noise import Noisy, as_key
from jaxevo.engine.run.outputs import WAYS_TO_RETURN_MORE, Outputs
from jaxevo.engine.run.state import Start
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.engine.run.values import check_shape
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.trees import Nesting
from jaxevo.fast.meshes import mesh_of_data, whole_on_each_device
from jaxevo.types import AnyArray, Args, Objective

_MANY_OBJECTIVES = 8  # more values than these are more often residuals


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """Its rows are the `runs` of the first of `variants`, then those of the second, and so on."""

    setup: Setup
    fun: Objective
    constraints: Objective | None
    equalities: Objective | None
    args: Args
    run_args: Args  # with a row for each of `runs`
    x0: AnyArray | None  # likewise, if each has genomes of its own
    runs: range
    has_run_axis: bool
    task: Task
    variants: tuple[Algorithm, ...]  # algorithms that differ only in traced numbers
    host: HostObjective | None  # what Python evaluates, in place of the task's objective
    #: Whether `task` holds a guess at the default, because a host objective has yet to show
    #: how many values it returns.
    default_is_open: bool
    notice: Notice

    @classmethod
    def of(
        cls,
        setup: Setup,
        fun: Objective,
        *,
        constraints: Objective | None,
        runs: int | range | None,
        equalities: Objective | None = None,
        args: Args = (),
        run_args: Args = (),
        derivatives: int = 0,
    ) -> "Request":
        """`derivatives` is the order to which the caller will differentiate `fun`."""
        if isinstance(fun, Noisy):
            setup, fun = dataclasses.replace(setup, noise=fun.noise), fun.fun
        functions = _checked(fun, constraints=constraints, equalities=equalities)
        on_host = any(isinstance(f, Host) for f in functions.values())
        if on_host:
            workers = workers_of(*functions.values())
            setup = dataclasses.replace(setup, space=setup.space._for_python(), workers=workers)
        numbers, args = run_numbers(runs), as_tuple("args", args)
        statics = Statics()
        if not on_host:
            args = statics.put_aside(args, is_untraceable)
            run_args = statics.put_aside(as_tuple("run_args", run_args), callable)
        run_args, task, host = rows_for(run_args, numbers), setup.task(), None
        if on_host and not under_a_transformation():
            tolerance, rows = float(setup.equality_tolerance), jax.device_get(run_args)
            host = HostObjective(fun, constraints, equalities, tolerance, args, rows, setup.has_aux)
        elif on_host and setup.has_aux:
            raise TypeError(
                "has_aux=True cannot be used with a host function under jit or vmap, where the "
                "shapes of aux cannot be known; call minimize outside them, with runs= for many "
                "runs."
            )
        else:
            for name, data in {"args": args, "run_args": run_args}.items():
                check_traceable(name, data)
                precision.check_data(name, data)
            task = dataclasses.replace(task, args=args)
            if on_host:
                task = _with_functions(task, {n: Function.of(f) for n, f in functions.items()})
            else:
                one_run = one_row(run_args)
                task = _with_traces(task, functions, one_run, statics, derivatives, setup.has_aux)
            args = task.args
        request = cls(
            setup=setup,
            fun=fun,
            constraints=constraints,
            equalities=equalities,
            args=args,
            run_args=run_args,
            x0=setup.own_x0(task, numbers),
            runs=numbers,
            has_run_axis=runs is not None,
            task=task,
            variants=(task.algorithm,),
            host=host,
            default_is_open=setup.algorithm is None,
            notice=Notice(setup.algorithm is None),
        )
        if request.default_is_open and (count := request.objectives) is not None:
            return request.settled(count)
        return request

    def settled(self, objectives: int) -> "Request":
        """The request with its default no longer open."""
        task = self.task
        if self.default_is_open and objectives > 1:
            if task.noise is None:  # or they are about to be refused
                self._question(objectives)
            own = self.setup.task(objectives)
            task = dataclasses.replace(own, args=task.args, **task.functions)
        variants = self.variants if task is self.task else (task.algorithm,)
        return dataclasses.replace(self, task=task, variants=variants, default_is_open=False)

    def _question(self, objectives: int) -> None:
        """Warn if what is about to be searched as several objectives looks like something else."""
        if (
            self.host.form.is_uneven
            if self.host
            else self.task.functions["objective"].code.is_uneven
        ):
            what, fix = "values of unlike shapes", WAYS_TO_RETURN_MORE
        elif objectives > _MANY_OBJECTIVES:
            what, fix = "many values", "If they are residuals, use je.least_squares."
        else:
            return
        checks.warn(
            f"fun returned {what}, which will be searched as {objectives} objectives. {fix} If "
            "they are objectives, name an algorithm, such as algorithm=je.NSGA3()."
        )

    def give_notice(self) -> None:
        """Warn of how the search is weaker at its size, as far as tracing has shown that."""
        traces = (f for f in self.task.functions.values() if isinstance(f, TracedFunction))
        limits = [each for f in traces for each in f.code.outputs.limits.items()]
        count = sum(part.size * (2 if name == "equalities" else 1) for name, part in limits)
        self.notice.give(self.task, count)

    @property
    def outputs(self) -> Outputs:
        """The shapes of what the objective gives, as far as tracing has shown them."""
        objective = self.task.objective
        return objective.code.outputs if isinstance(objective, TracedFunction) else Outputs()

    @property
    def is_constrained(self) -> bool:
        """As far as is known before the objective is called."""
        return len(self.functions) > 1 or bool(self.outputs.limits)

    def with_own_classes(self, result: Result) -> Result:
        """`result`, whose `aux` is of plain containers, with those that the objective used."""
        is_filled = result.aux is not None
        nesting = self.host.form.nesting if self.host else Nesting.of(self.outputs.aux)
        return result._with(aux=nesting.around(result.aux)) if nesting and is_filled else result

    def starts(self, places: np.ndarray | np.int64) -> Start:
        """Of the runs at those places in `runs`."""
        numbers = (self.runs.start + self.runs.step * places).astype(np.int32)
        return Start(numbers, None if self.x0 is None else self.x0[places])

    @property
    def functions(self) -> dict[str, Objective]:
        """Those that were given, by their arguments' names."""
        return _checked(self.fun, constraints=self.constraints, equalities=self.equalities)

    @property
    def size(self) -> int:
        return len(self.variants) * len(self.runs)

    @property
    def objectives(self) -> int | None:
        """How many values the objective returns, if that can be known without calling it."""
        if isinstance(self.task.objective, TracedFunction):
            return self.task.objective.size
        return None if self.host else 1

    @property
    def mesh(self) -> AbstractMesh | None:
        """The devices that the search has to share with its objective, or with traced data."""
        for each in self.task.functions.values():
            if isinstance(each, TracedFunction) and each.code.mesh is not None:
                return each.code.mesh
        return mesh_of_data((self.task, self.run_args)) if under_a_transformation() else None

    def replicated(self) -> tuple[Task, Args]:
        """The task and `run_args`, with the arguments whole on each device of `mesh`."""
        if self.mesh is None:
            return self.task, self.run_args
        task = self.task.without_objective()
        task, args, run_args = whole_on_each_device((task, self.args, self.run_args))
        return dataclasses.replace(task, args=args, **self.task.functions), run_args

    def check_objectives(self) -> None:
        """Raise now what tracing the algorithm with the objective would raise later."""
        if self.host:
            refuse_gradients(self.task.algorithm)
        elif (count := self.objectives) is not None:
            check_shape(self.task.algorithm, np.empty((1, count)))


def _checked(fun: Objective, **limits: Objective | None) -> dict[str, Objective]:
    """The functions that were given, by their arguments' names."""
    if not callable(fun):
        raise TypeError(f"fun={fun!r} must be a function of one point.")
    for name, function in limits.items():
        if not (function is None or callable(function)):
            raise TypeError(
                f"{name}={function!r} must be one function that returns all their values."
            )
        if isinstance(function, Noisy):
            raise TypeError(
                f"{name} cannot be noisy, since no point could be known to be feasible; "
                "add a penalty to the noisy objective instead."
            )
    return {"fun": fun} | {name: each for name, each in limits.items() if each is not None}


def _with_functions(task: Task, functions: dict[str, Any]) -> Task:
    limits = {name: each for name, each in functions.items() if name != "fun"}
    return dataclasses.replace(task, objective=functions["fun"], **limits)


def _with_traces(
    task: Task,
    functions: dict[str, Objective],
    one_run: Args,
    statics: Statics,
    derivatives: int,
    has_aux: bool,
) -> Task:
    """`task` with the user's functions in it, and with their gradients if it can use them."""
    refuse_python_options(task, "pass je.host(fun) instead")
    keen = task.algorithm if task.noise else task.algorithm.with_gradient()
    order = max(derivatives, keen.uses_gradient)
    noise = {"fun": (jax.eval_shape(as_key, np.zeros(2, np.uint32)),)} if task.noise else {}

    def with_args(args: Args) -> Task:
        traces = {
            name: traced(
                name, f, task.point, noise.get(name, ()) + args + one_run, statics, order, has_aux
            )
            for name, f in functions.items()
        }
        return _with_functions(dataclasses.replace(task, args=args), traces)

    try:
        task = with_args(task.args)
    except Exception:
        # Python's numbers are data if they can be, so that new ones compile nothing. But a module
        # may hold a size or a switch, which its code has to read.
        if not any(map(is_python_number, jax.tree.leaves(task.args))):
            raise
        task = with_args(statics.put_aside(task.args, is_python_number))
    if keen is task.algorithm:
        return task
    with_gradient = dataclasses.replace(task, algorithm=keen)
    return with_gradient if has_useful_gradient(with_gradient, one_run) else task


def merged(requests: Sequence[Request]) -> list[tuple[Request, list[int]]]:
    """Requests of one problem, joined where one program serves them; and whose rows each holds."""
    groups: dict[object, list[int]] = {}
    for index, request in enumerate(requests):
        leaves, tree = jax.tree.flatten(request.task)
        form = index if request.host else (tree, tuple(np.shape(leaf) for leaf in leaves))
        groups.setdefault(form, []).append(index)

    def joined(group: list[Request]) -> Request:
        return dataclasses.replace(group[0], variants=tuple(each.task.algorithm for each in group))

    return [(joined([requests[i] for i in group]), group) for group in groups.values()]
