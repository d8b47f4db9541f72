"""What each stage of the default gains: python -m benchmarks.stages

It scores the default in 10 variables on bbob and on CEC 2017, with each stage taken out in turn,
and with no descents. The stage to take out is a traced number, so one program serves them all.
"""

import argparse
import functools
from collections.abc import Iterator

import cocoex
import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks import bbob, cec
from jaxevo.algorithms.base import rate
from jaxevo.algorithms.portfolio import Explorer
from jaxevo.algorithms.stages import order as stages

N, NOTHING, DESCENTS = 10, -1, -2
TAKEN_OUT = {
    "nothing": NOTHING,
    "the descents": DESCENTS,
    "the test for groups, and so their search": stages.GROUPING,
    "the search of groups": stages.GROUP,
    "the first run of CMA-ES": stages.FIRST,
    "the search along the axes": stages.AXES,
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
            own = map(unless_taken_out, super()._stages)
            return *own, large._replace(start=at_least_one_block)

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


@functools.cache
def programs(bound: int, budget: int):
    """The first points, the start and the step of some runs, each with its key and number."""

    def in_each_run(act):
        def one(run):
            number, *rest = run
            space = je.Box(-bound, bound, shape=N)
            return act(je.AskTell(Without(number=number), space, max_evals=budget), *rest)

        return jax.jit(lambda *by_run: jax.lax.map(one, by_run))

    def asked(search, state):
        return *search.ask(state), search.done(state)

    return (
        in_each_run(lambda search, key: search.first(key)),
        in_each_run(lambda search, key, x, values: asked(search, search.init(key, x, values))),
        in_each_run(lambda search, state, values: asked(search, search.tell(state, values))),
    )


def errors(funs: list, optima: list, bound: int, budget: int, key: int) -> np.ndarray:
    """By what is taken out, and by run. Each run has one of the `funs`, which take a batch."""
    first, start, step = programs(bound, budget)
    numbers = jnp.repeat(jnp.array(list(TAKEN_OUT.values()), float), len(funs))
    own = np.tile(np.arange(len(funs)), len(TAKEN_OUT))
    keys = jax.random.split(jax.random.key(key), len(funs))[own]
    least, optimum = np.full(len(own), np.inf), np.array(optima)[own]

    def evaluated(x, mask):
        x, mask, values = np.asarray(x), np.asarray(mask), np.full(mask.shape, np.inf)
        for run, fun in enumerate(funs):
            if (wanted := mask & (own == run)[:, None]).any():
                values[wanted] = fun(x[wanted])
        np.minimum(least, values.min(axis=1) - optimum, out=least)
        return values

    x = first(numbers, keys)
    x, mask, state, done = start(numbers, keys, x, evaluated(x, np.ones(x.shape[:2], bool)))
    while not np.all(np.asarray(done) | (least <= bbob.TARGETS[-1])):
        x, mask, state, done = step(numbers, state, evaluated(x, mask))
    return least.reshape(len(TAKEN_OUT), -1)


def on_bbob(budget: int, runs: int) -> Iterator[np.ndarray]:
    """Whether each target was reached, function by function. The instances are those from 21."""
    for number in range(1, 25):
        problems = [cocoex.BareProblem("bbob", number, N, 21 + run) for run in range(runs)]
        optima = [problem.best_value() for problem in problems]
        yield errors(problems, optima, 5, budget, number)[..., None] <= bbob.TARGETS


def on_cec(budget: int, runs: int) -> Iterator[np.ndarray]:
    for number, function in enumerate(cec.suite(2017, N)):
        funs = [lambda x, function=function: function(x.tolist())] * runs
        yield errors(funs, [function.f_opt] * runs, 100, budget, number)[..., None] <= cec.TARGETS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[20_000])
    parser.add_argument("--runs", type=int, default=2, help="on each function")
    settings, columns = parser.parse_args(), {}
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # the steps are many and short
    for name, reached in ("bbob", on_bbob), ("CEC 2017", on_cec):
        for budget in settings.budgets:
            found = list(reached(budget, settings.runs))
            columns[f"{name}, {budget:,}"] = np.mean(found, axis=(0, 2, 3))
    print("| taken out |", " | ".join(columns), "|\n" + "| --- " * (1 + len(columns)) + "|")
    for name, row in zip(TAKEN_OUT, np.transpose(list(columns.values())), strict=True):
        print(f"| {name} |", " | ".join(f"{score:.3f}" for score in row), "|")
