"""The default's test for groups of variables, and its search of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms.stages import order as stages
from jaxevo.algorithms.stages.grouping import Grouping
from jaxevo.ops._common import Population
from tests.helpers import thorough

N, SLOTS = 7, 3
ask, tell = jax.jit(Grouping.ask), jax.jit(Grouping.tell)


@pytest.mark.parametrize(
    ("fun", "labels"),
    [
        (lambda x: np.sum(np.cos(x)) + 1000, [0, 1, 2, 3, 4, 5, 6]),
        (lambda x: np.sum(x) ** 2, [0] * N),
        (lambda x: x[0] * x[6] + x[3] * x[6] + np.sin(x[1] + x[4]) + x[2], [0, 1, 2, 0, 1, 5, 0]),
        (lambda x: x[0] * x[5] + x[1] * x[4] + x[4] * x[5], [0, 0, 2, 3, 0, 0, 6]),
        (lambda x: np.sum(x) if x[0] > 0 else np.inf, [0] * N),
        (lambda x: infeasible_floor(np.float32) * (9 + np.sum(x) / 9), [0] * N),
    ],
    ids=["separable", "dense", "groups", "two groups join", "failures", "infeasible"],
)
def test_the_groups_are_those_of_the_formula(fun, labels, layout):
    genes, x = je.Box(-2, 2, shape=N).genes, np.linspace(0.3, 1.7, N, dtype=np.float32)
    grouping, evals = Grouping.start(Population(jnp.asarray(x), jnp.float32(fun(x))), SLOTS), 0
    while not grouping.is_over:
        points, mask = map(np.asarray, ask(grouping, genes))
        assert mask.any()
        cost = np.where(mask, [fun(point) for point in points], np.inf).astype(np.float32)
        grouping, evals = tell(grouping, cost), evals + mask.sum()
    assert grouping.labels.tolist() == labels
    assert grouping.sizes.tolist() == [labels.count(label) for label in labels]
    assert evals == (N * (N + 1) // 2 if any(labels) else 2 * N - 1)


def rastrigins(x, turn):
    z = turn @ (x[:8] - 1.3)
    return jnp.where(x[0] > 4.9, jnp.nan, jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)))


@pytest.mark.parametrize("dtype", ["float32", *thorough("float64")])
def test_the_structure_of_a_rugged_sum_chooses_the_stage_that_solves_it(dtype, layout, x64):
    """Pairs of variables are turned together, or none, or all. A ninth variable is fixed."""
    rng = np.random.default_rng(0)
    pairs = np.kron(np.linalg.qr(rng.normal(size=(2, 2)))[0], np.eye(4))
    turns = np.repeat([pairs, np.eye(8), np.linalg.qr(rng.normal(size=(8, 8)))[0]], 4, axis=0)
    space = je.Box(np.r_[[-5.0] * 8, 1], np.r_[[5.0] * 8, 1], dtype=dtype)
    call = {"key": 0, "runs": 12, "run_args": (turns.astype(dtype),), "max_evals": 8000}
    result = je.minimize(rastrigins, space, algorithm=je.Portfolio(), **call)
    fun, stage = np.asarray(result.fun), np.asarray(result.history.diagnostics["stage"])
    assert np.median(fun[:4]) < 1e-2
    assert np.median(fun[4:8]) < 1e-2
    assert np.any(stage[:4] == stages.GROUP)
    assert not np.any(stage[4:] == stages.GROUP)
    assert np.all(result.evals == 8000)
