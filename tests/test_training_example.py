"""The gallery's training loop learns, and keeps true statistics."""

import runpy
from pathlib import Path

import jax
import numpy as np

EXAMPLE = str(Path(__file__).parents[1] / "examples" / "own_training_loop.py")


def test_the_policy_learns_to_park(quick_compile):
    train = runpy.run_path(EXAMPLE)["train"]
    _, statistics, log = jax.jit(lambda: train(0, generations=30))()
    assert statistics.count == 30 * 32 * 5 * 40
    assert log["centre"][-1] < 0.5 < 1 < log["samples"][0]


def test_its_statistics_are_those_of_all_observations():
    found = runpy.run_path(EXAMPLE)
    seen = np.random.default_rng(0).normal([500, 0], [100, 0.01], (90, 2)).cumsum(0)
    statistics = jax.jit(lambda: found["NONE_YET"].including(seen[:20]).including(seen[20:]))()
    np.testing.assert_allclose(statistics[1:], [seen.mean(0), seen.var(0)], rtol=1e-4)
