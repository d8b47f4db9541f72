"""Generated searches, whose spaces, constraints, outputs, noise, stops and layouts are combined."""

import dataclasses
import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import jaxevo as je
from tests.helpers import LAYOUTS, assert_same_bits, interrupted, row

BOX = je.Box(-2, 3, shape=3)
SPACES = {
    "box": BOX,
    "named": je.Box(
        {"n": 0, "rate": 0.01}, {"n": 9, "rate": 3.0}, integer={"n": True}, log={"rate": True}
    ),
    "bits": je.Bits(40),
    "bit code": je.BitCoded(BOX, bits=12),
    "choice": je.Choice([2.5, -1.0, 0.0, 1.25, 7.0]),
    "mixed": je.Mixed({"x": BOX, "c": je.Choice([2.0, 0.0, 1.0])}),
    "order": je.Permutation(6),
}
TOLERANCE, RUNS, NOISE = 0.5, 2, 0.25


def flat(xp, x):
    return xp.concatenate([xp.ravel(leaf).astype(np.float32) for leaf in jax.tree.leaves(x)])


def value(xp, x):
    numbers = flat(xp, x)
    return xp.mean(abs(numbers - np.arange(len(numbers), dtype=np.float32) % 2))


def wall(xp, x, least):
    return least - flat(xp, x)[:1]


def line(xp, x):
    return flat(xp, x)[-1] - 1


@dataclasses.dataclass(frozen=True)
class Case:
    space: str
    limits: tuple[str, ...]
    noise: bool | None  # whether it is common, if there is any
    stop: str
    layout: str
    on_host: bool
    in_one_call: bool  # whether the objective gives the limits too
    has_aux: bool
    keep_points: bool
    by_default: bool
    key: int
    budget: int
    pause: int

    def search(self, calls, least=1.0, **more):
        xp, mark = (np, je.host) if self.on_host else (jnp, lambda function: function)

        limits = {"constraints": lambda x: wall(xp, x, least), "equalities": lambda x: line(xp, x)}
        limits = {name: limits[name] for name in self.limits}

        def objective(x, *rest):
            if self.noise is None:
                return value(xp, x)
            luck = rest[0].normal() if self.on_host else jax.random.normal(rest[0])
            return value(xp, x) + NOISE * luck

        def fun(x, *rest):
            calls.extend([x] * self.on_host)
            found = objective(x, *rest)
            if self.in_one_call:
                found = je.Constrained(found, **{name: each(x) for name, each in limits.items()})
            return (found, {"flat": flat(xp, x)}) if self.has_aux else found

        return je.minimize(
            mark(fun) if self.noise is None else je.noisy(mark(fun), common=self.noise),
            SPACES[self.space],
            key=self.key,
            runs=RUNS,
            max_evals=self.budget,
            algorithm=None if self.by_default else je.GA(population=8),
            target=0.6 if self.stop == "target" else None,
            stop=je.Stop(stall_evals=160, tolerance=0.01) if self.stop == "stall" else None,
            equality_tolerance=TOLERANCE,
            history=3,
            has_aux=self.has_aux,
            keep_points=self.keep_points,
            **({} if self.in_one_call else limits) | more,
        )

    def violation(self, x):
        over = {"constraints": wall(np, x, 1.0)[0], "equalities": abs(line(np, x)) - TOLERANCE}
        return sum(max(over[name], 0) for name in self.limits)


def cases(may_be_default):
    return st.builds(
        Case,
        space=st.sampled_from(list(SPACES)),
        limits=st.sampled_from(
            [("constraints",), (), ("constraints", "equalities"), ("equalities",)]
        ),
        noise=st.sampled_from([None, False, True]),
        stop=st.sampled_from(["budget", "target", "stall"]),
        layout=st.sampled_from(LAYOUTS),
        on_host=st.booleans(),
        in_one_call=st.booleans(),
        has_aux=st.booleans(),
        keep_points=st.booleans(),
        by_default=st.booleans() if may_be_default else st.just(False),
        key=st.integers(0, 2**32 - 1),
        budget=st.integers(60, 700),
        pause=st.integers(1, 40),
    )


def assert_are_true(case, points, evals):
    assert np.isfinite(points.fun).tolist() == [True] * evals + [False] * (case.budget - evals)
    for point in (row(points, at) for at in (0, evals // 2, evals - 1)):
        slack = 1e-5 if case.noise is None else 6 * NOISE
        assert point.fun == pytest.approx(value(np, point.x), abs=slack)
        assert point.violation == pytest.approx(case.violation(point.x), abs=1e-5)


def assert_is_true(case, result):
    for one in (row(result, run) for run in range(RUNS)):
        slack = 1e-5 if case.noise is None else 6 * NOISE / np.sqrt(5)
        assert one.fun == pytest.approx(value(np, one.x), abs=slack)
        assert one.violation == pytest.approx(case.violation(one.x), abs=1e-5)
        assert (one.status == je.Status.INFEASIBLE) == (one.violation > 0)
        assert one.evals <= case.budget
        if case.has_aux:
            np.testing.assert_allclose(one.aux["flat"], flat(np, one.x), atol=1e-5)
        if case.keep_points:
            assert_are_true(case, one.points, int(one.evals))
        if one.status == je.Status.TARGET_REACHED:
            assert case.stop == "target" and one.fun <= 0.6
        elif one.status == je.Status.CONVERGED:
            assert case.stop == "stall"
        elif one.status == je.Status.BUDGET_SPENT or case.stop == "budget":
            assert one.evals == case.budget


def check(case, path):
    calls = []
    result = case.search(calls)
    assert_is_true(case, result)
    assert len(calls) == case.on_host * result.evals.sum()
    calls.clear()
    resumed = functools.partial(case.search, calls, checkpoint=path)
    interrupted(resumed, notes=case.pause, may_end=True)
    assert_same_bits(resumed(), result)
    assert len(calls) == case.on_host * result.evals.sum()
    # A host function is asked at one best point only, where a looser limit may not show.
    if "constraints" in case.limits and not (case.on_host and case.in_one_call):
        with pytest.raises(ValueError, match=r"checkpoint.*another set of constraints"):
            resumed(least=0.75)


def test_fun_and_violation_belong_to_x_counts_are_true_and_a_resume_has_the_same_bits(pytestconfig):
    """Each case compiles, so there are few, and other ones in the other half."""
    is_thorough = pytestconfig.getoption("--thorough")

    @seed(int(pytestconfig.getoption("--other-half")))
    @settings(max_examples=80 if is_thorough else 12, derandomize=False, database=None)
    @given(cases(may_be_default=is_thorough))
    def run(case):
        with tempfile.TemporaryDirectory() as folder, je.layout(case.layout):
            check(case, Path(folder, "state"))

    run()
