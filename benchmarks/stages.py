"""What each stage of the default gains: python -m benchmarks.stages

It scores the default in 10 variables on bbob and on CEC 2017, with each stage taken out in turn,
and with no descents. The stage to take out is a traced number, so one program serves them all.
"""

import argparse
import dataclasses

import cocoex
import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks import bbob, cec
from jaxevo.algorithms import stages
from jaxevo.algorithms.base import rate
from jaxevo.algorithms.portfolio import Explorer

N, NOTHING, DESCENTS = 10, -1, -2
TAKEN_OUT = {
    "nothing": NOTHING,
    "the descents": DESCENTS,
    "the test for groups, and so their search": stages.GROUPING,
    "the search of groups": stages.GROUP,
    "the first run of CMA-ES": stages.FIRST,
    "the search along the axes": stages.AXES,
    "the local run after it": stages.REFINE,
    "large restarts": stages.LARGE,
    "small restarts": stages.SMALL,
    "the finish": stages.FINISH,
}


def explorer_without(number: jax.Array) -> Explorer:
    def unless_taken_out(stage: stages.Stage) -> stages.Stage:
        return stage._replace(when=lambda now: stage.when(now) & (number != stage.number))

    def at_least_one_block(now: stages.Situation) -> stages.StartingPoint:
        start = large.start(now)
        return start._replace(blocks=jnp.maximum(start.blocks, 1))

    # The last line applies in any case, so large restarts stand behind the small ones.
    (large,) = (stage for stage in stages.STAGES if stage.number == stages.LARGE)

    class Reduced(Explorer):
        @property
        def _stages(self):
            return *map(unless_taken_out, stages.STAGES), large._replace(start=at_least_one_block)

        def init(self, key, genes, batch):
            """Stages that are out are not waited for, and the finish gets no reserve."""
            state = super().init(key, genes, batch)
            bit = jnp.where(number >= 0, 1 << jnp.maximum(number, 0), 0)
            reserve = jnp.where(number == stages.FINISH, 0, state.plan.reserve)
            plan = state.plan._replace(pending=state.plan.pending & ~bit, reserve=reserve)
            return state._replace(plan=plan)

    return Reduced()


class Without(je.Relay):
    number: float = rate(float(NOTHING), DESCENTS, max(TAKEN_OUT.values()))

    @property
    def _explorer(self):
        return explorer_without(jnp.asarray(self.number).astype(np.int32))

    def _can_descend(self, *args):
        return super()._can_descend(*args) & (self.number != DESCENTS)


def algorithms(problems: int, runs: int) -> je.Relay:
    """A setting for each run: by problem, then by what is taken out."""
    numbers = np.tile(np.repeat(list(TAKEN_OUT.values()), runs), problems)
    return dataclasses.replace(Without(), number=numbers.astype(float))


def on_bbob(budget: int, runs: int) -> np.ndarray:
    """Errors by function, by what is taken out, and by instance, from 21 on."""
    problems = [
        cocoex.BareProblem("bbob", function, N, 21 + run)
        for function in range(1, 25)
        for _ in TAKEN_OUT
        for run in range(runs)
    ]
    call = {"runs": len(problems), "run_args": (np.arange(len(problems)),), "history": 0}
    fun, space = bbob.batched(problems), je.Box(-5, 5, shape=N)
    result = je.minimize(
        fun, space, key=0, algorithm=algorithms(24, runs), max_evals=budget, **call
    )
    return np.asarray(result.fun) - [problem.best_value() for problem in problems]


def on_cec(budget: int, runs: int) -> np.ndarray:
    functions = cec.suite(2017, N)
    call = {"key": 0, "algorithm": algorithms(len(functions), runs), "max_evals": budget}
    return cec.ours(functions, N, runs * len(TAKEN_OUT), **call)


def scores(errors: np.ndarray, targets: np.ndarray, runs: int) -> np.ndarray:
    return np.mean(errors.reshape(-1, len(TAKEN_OUT), runs, 1) <= targets, axis=(0, 2, 3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[3000, 20_000])
    parser.add_argument("--runs", type=int, default=3, help="on each function")
    settings, columns = parser.parse_args(), {}
    jax.config.update("jax_enable_x64", True)
    for name, errors, targets in ("bbob", on_bbob, bbob.TARGETS), ("CEC 2017", on_cec, cec.TARGETS):
        for budget in settings.budgets:
            found = errors(budget, settings.runs)
            columns[f"{name}, {budget:,}"] = scores(found, targets, settings.runs)
    print("| taken out |", " | ".join(columns), "|\n" + "| --- " * (1 + len(columns)) + "|")
    for name, row in zip(TAKEN_OUT, np.transpose(list(columns.values())), strict=True):
        print(f"| {name} |", " | ".join(f"{score:.3f}" for score in row), "|")
