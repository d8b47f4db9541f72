import jax
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from tests.helpers import sphere
from tests.ops.test_distributions import printed_equations


def plain_run(seed, size=40, n=8, generations=60):
    """The algorithm in plain NumPy: the best value, the mean eta of the best 15%, the count."""
    rng = np.random.default_rng(seed)
    x, eta, evals = rng.uniform(10, 15, (size, n)), np.full(size, 2.0), size
    best = np.inf

    def child(a, b, u, mask, index):
        beta = (2 * u if u <= 0.5 else 1 / (2 - 2 * u)) ** (1 / (index + 1))
        return x[a] + mask * (beta - 1) * (x[a] - x[b]) / 2

    for _ in range(generations):
        f = np.sum(x**2, axis=1)
        pairs = np.r_[rng.permutation(size), rng.permutation(size)].reshape(size, 2)
        winners = np.where(f[pairs[:, 0]] <= f[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
        children = []
        for couple in winners.reshape(-1, 2):
            if rng.random() >= 0.7:
                children += [(x[a], eta[a]) for a in couple]
                continue
            u, mask = rng.random(), rng.random(n) < 0.5
            for a, b in couple, couple[::-1]:
                index = eta[couple].mean()
                c = first = child(a, b, u, mask, index)
                value = c @ c
                if value < f[couple].min() or value > f[couple].max():
                    index = printed_equations(index, u, value < f[couple].min(), 1.5)
                    c = child(a, b, u, mask, index)
                evals += 1 + np.any(c != first)
                best = min(best, value, c @ c)
                children.append((c, index))
        x, eta = (np.array(column) for column in zip(*children, strict=True))
    return best, eta[np.argsort(np.sum(x**2, axis=1))[:6]].mean(), evals


@pytest.mark.alternating
def test_it_behaves_as_a_plain_numpy_version(x64, layout):
    plain = np.array([plain_run(seed) for seed in range(100)])
    space = je.Box(-np.inf, np.inf, shape=8, init=(10, 15))
    call = {"algorithm": je.SelfAdaptiveSBX(population=40), "runs": 400, "history": 1000}
    history = je.minimize(sphere, space, key=0, max_evals=4000, **call).history
    at = np.arange(400), np.sum(history.diagnostics["paper_evals"] <= 40 * 61, axis=1) - 1
    ours = history.fun[at], history.diagnostics["eta"][at], history.evals[at]
    # The last point of a generation may already count the next one's first children.
    assert np.median(ours[2]) == pytest.approx(np.median(plain[:, 2]), rel=0.04)
    for mine, theirs in zip(ours[:2], plain.T, strict=False):
        assert stats.mannwhitneyu(mine, theirs).pvalue > 1e-3


@pytest.mark.parametrize("mode", ["masked", "line", "per_variable"])
def test_eta_moves_only_when_alpha_is_above_one(mode, quick_compile):
    def etas(alpha):
        algorithm = je.SelfAdaptiveSBX(population=20, alpha=alpha, mode=mode)
        result = je.minimize(
            sphere, je.Box(-5, 5, shape=4), key=0, max_evals=900, algorithm=algorithm
        )
        return jax.device_get(result.history.diagnostics["eta"])

    assert np.all(etas(1.0) == 2)
    assert np.ptp(etas(1.5)) > 0.1
