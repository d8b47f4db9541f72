"""Ask and tell, for users who keep their own loop."""

import dataclasses
from typing import Any

import jax

from jaxevo import _checks
from jaxevo.algorithms import Algorithm
from jaxevo.engine.host import as_numbers, as_values
from jaxevo.engine.result import Result
from jaxevo.engine.stepper import Stepper
from jaxevo.engine.task import MAX_EVALS, MAX_RUNS, make_task
from jaxevo.spaces import Space


class Optimizer:
    """One run of `minimize`, with the evaluations left to the caller.

    The arguments mean what they do in `minimize`; `run` is the run's number. Without
    `max_evals` it goes on for as long as you ask and keeps no history.

    >>> import jaxevo as je
    >>> optimizer = Optimizer(je.GA(population=20), je.Box(-1, 1, shape=2), key=0, max_evals=990)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell((points**2).sum(axis=1))
    >>> int(optimizer.result.evals), bool(optimizer.result.fun < 1e-4)
    (990, True)
    """

    def __init__(
        self,
        algorithm: Algorithm | None,
        space: Space,
        *,
        key: Any,
        max_evals: int | None = None,
        run: int = 0,
        target: float | None = None,
        x0: Any = None,
        history: int = 100,
        maximize: bool = False,
    ) -> None:
        task = make_task(
            algorithm,
            space,
            key=key,
            max_evals=MAX_EVALS if max_evals is None else max_evals,
            target=target,
            x0=x0,
            history=0 if max_evals is None else history,
            maximize=_checks.flag("maximize", maximize),
        )
        run = _checks.whole("run", run, 0, MAX_RUNS)
        self._stepper, self._dtype = Stepper(task, range(run, run + 1)), space.dtype
        self._asked = False

    @property
    def done(self) -> bool:
        """Whether the run has ended; `result.status` says why."""
        return not self._stepper.mask.any()

    def ask(self) -> Any:
        """The points to evaluate, as NumPy arrays with one row each.

        Their number may vary from step to step. Asking again before `tell` gives the same ones.
        """
        if self.done:
            raise RuntimeError("The run has ended; check `done` before asking, and read `result`.")
        self._asked = True
        return self._stepper.ask()

    def tell(self, values: Any, *, constraints: Any = None) -> None:
        """Give the objective's value, and any constraints' values, for each point asked.

        After an error nothing has changed, and `tell` can be called again.
        """
        if not self._asked:
            raise RuntimeError("There are no points to tell values for; call ask() first.")
        count = self._stepper.mask.sum()
        for name, given in {"values": values, "constraints": constraints}.items():
            optional = name == "constraints" and given is None
            if not optional and (shape := as_numbers(name, given).shape)[:1] != (count,):
                raise ValueError(
                    f"{name} has shape {shape}; give one row for each of the {count} points asked."
                )
        self._stepper.tell(as_values("values", values, constraints, self._dtype))
        self._asked = False

    @property
    def result(self) -> Result:
        """The run so far. Its history holds only the points that have been reached."""
        if not self._stepper.started:
            raise RuntimeError("There is no result yet; call ask() and tell() first.")
        result = jax.tree.map(lambda leaf: leaf[0], self._stepper.result())
        reached = result.history.evals > 0
        history = jax.tree.map(lambda leaf: leaf[reached], result.history)
        return jax.device_put(dataclasses.replace(result, history=history))
