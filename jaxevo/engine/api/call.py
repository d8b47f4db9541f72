"""The arguments that `minimize` and its kin share, and where each of them goes."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

import jax

from jaxevo._core import checks
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo.algorithms import Algorithm
from jaxevo.engine.drivers import processes
from jaxevo.engine.drivers.entry import entry_point
from jaxevo.engine.drivers.solve import footprint, solve_watched
from jaxevo.engine.drivers.traced import solve_traced
from jaxevo.engine.drivers.watch import Callback
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.origin import origin_in
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.plan.stop import Stop
from jaxevo.engine.storage.archive import PathLike
from jaxevo.engine.storage.checkpoint import content_of
from jaxevo.engine.storage.result import Result
from jaxevo.engine.storage.trees import rows_of
from jaxevo.spaces import Space
from jaxevo.types import Args, Key, Objective, PyTree

P = ParamSpec("P")


@dataclasses.dataclass(frozen=True)
class Call:
    """As they were given. `minimize` documents them, and `Setup` and `Request` check them."""

    fun: Objective
    space: Space
    _: dataclasses.KW_ONLY
    key: Key
    max_evals: int
    algorithm: Algorithm | None = None
    runs: int | range | None = None
    target: float | None = None
    args: Args = ()
    run_args: Args = ()
    x0: PyTree = None
    constraints: Objective | None = None
    equalities: Objective | None = None
    equality_tolerance: float = 1e-4
    history: int = 100
    progress: bool = False
    checkpoint: PathLike | None = None
    stop: Stop | None = None
    callback: Callback | None = None
    has_aux: bool = False
    keep_points: bool = False

    def request(self, *, maximize: bool, derivatives: int = 0, is_fit: bool = False) -> Request:
        setup = Setup(
            algorithm=self.algorithm,
            space=self.space,
            key=self.key,
            max_evals=self.max_evals,
            target=self.target,
            x0=self.x0,
            history=self.history,
            maximize=maximize,
            equality_tolerance=self.equality_tolerance,
            stop=self.stop,
            origin=origin_in(content_of(self.checkpoint, processes.place())),
            has_aux=self.has_aux,
            keep_points=self.keep_points,
            is_fit=is_fit,
        )
        return Request.of(
            setup,
            self.fun,
            constraints=self.constraints,
            equalities=self.equalities,
            runs=self.runs,
            args=self.args,
            run_args=self.run_args,
            derivatives=derivatives,
        )

    def solved(self, request: Request, *, as_a_constant: bool = False) -> Result:
        """With a run axis, whether or not the caller is to see one."""
        progress = checks.flag("progress", self.progress)
        checkpoint, callback = self.checkpoint, self.callback
        if not (callback is None or callable(callback)):
            raise TypeError(
                f"callback={callback!r} must be a function that takes the Result so far."
            )
        needs = footprint(request)
        memory.require_for_points(request.task, request.size, *needs)
        memory.require(*needs)
        pauses = {"checkpoint": checkpoint, "seconds": request.setup.seconds, "callback": callback}
        pauses = {name: value for name, value in pauses.items() if value is not None}
        if not under_a_transformation() and (request.mesh is None or pauses):
            found = solve_watched(
                request,
                lambda so_far: self.shaped(request.with_own_classes(so_far)),
                progress=progress,
                checkpoint=checkpoint,
                callback=callback,
            )
            return request.with_own_classes(found)
        for name, value in pauses.items():
            raise TypeError(
                f"{name}={value!r} cannot be used under jit, vmap or grad, where the search is one "
                "program; leave it out, or make the call outside them, with runs= for many runs."
            )
        return request.with_own_classes(solve_traced(request, as_a_constant=as_a_constant))

    def shaped(self, result: Result) -> Result:
        """As the caller is to get it."""
        result = rows_of(result, 0) if self.runs is None else result
        return result if under_a_transformation() else jax.device_put(result)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LayerCall(Call):
    """With what `argmin` and `argmax` take as well."""

    on_failure: Literal["nan", "zero"] = "nan"


C = TypeVar("C", bound=Call)


def takes_arguments_of(
    kind: Callable[P, C], first: str = "fun"
) -> Callable[[Callable[[C], Result]], Callable[P, Result]]:
    """Make a function of a `Call` public. Type checkers and `help` see the single arguments.

    `first` is its name for `fun`.
    """
    fun, *others = inspect.signature(kind).parameters.values()
    signature = inspect.Signature([fun.replace(name=first), *others], return_annotation=Result)
    unnamed = [p.name for p in signature.parameters.values() if p.kind != p.KEYWORD_ONLY]

    def decorate(body: Callable[[C], Result]) -> Callable[P, Result]:
        def search(*args: P.args, **kwargs: P.kwargs) -> Result:
            if len(args) > len(unnamed):
                raise TypeError(
                    f"{body.__name__}() takes only {' and '.join(unnamed)} by position; give the "
                    "other arguments by name."
                )
            if first in kwargs:
                kwargs["fun"] = kwargs.pop(first)
            try:
                call = kind(*args, **kwargs)
            except TypeError as error:
                named = str(error).replace(f"{kind.__name__}.__init__", body.__name__)
                raise TypeError(named.replace("'fun'", repr(first))) from None
            return body(call)

        public: Any = entry_point(functools.wraps(body)(search))
        public.__signature__ = signature
        public.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
        return public

    return decorate
