"""Estimates with 95% intervals, and tests between two samples. scipy.stats loads on first use."""

import math
import warnings

import numpy as np
from jax.typing import ArrayLike

_TAILS = 0.025, 0.975
_RESAMPLES = 2000

Estimate = tuple[float, float, float]  # the value, and the two ends of its interval


def _scale(*samples: np.ndarray) -> float:
    """A divisor that keeps the squares of values such as 1e-200 in range."""
    return float(np.max(np.abs(np.concatenate(samples)))) or 1.0


def median(values: np.ndarray) -> Estimate:
    """The interval is between order statistics, so it needs six values and assumes nothing."""
    from scipy import stats

    ordered, outside = np.sort(values), int(stats.binom.ppf(_TAILS[0], len(values), 0.5))
    ends = (ordered[outside - 1], ordered[-outside]) if outside else (math.nan, math.nan)
    with np.errstate(invalid="ignore"):
        return float(np.median(ordered)), float(ends[0]), float(ends[1])


def mean(values: np.ndarray) -> Estimate:
    """With Student's t interval."""
    from scipy import stats

    if len(values) < 2 or not np.isfinite(values).all():
        return sum(values.tolist()) / len(values), math.nan, math.nan
    scale = _scale(values)
    centre, error = np.mean(values / scale), np.std(values / scale, ddof=1) / len(values) ** 0.5
    half = stats.t.ppf(_TAILS[1], len(values) - 1) * error
    return float(centre) * scale, float(centre - half) * scale, float(centre + half) * scale


def share(flags: np.ndarray) -> Estimate:
    """With Wilson's interval."""
    from scipy import stats

    low, high = stats.binomtest(int(flags.sum()), len(flags)).proportion_ci(method="wilson")
    return float(flags.mean()), float(low), float(high)


def expected_evals(evals: ArrayLike, reached: np.ndarray) -> Estimate:
    """All evaluations over the successes: the cost of restarting until one run succeeds.

    The interval is a percentile bootstrap with a fixed seed.
    """
    rng, evals = np.random.default_rng(0), np.asarray(evals, float)

    def ratio(chosen: np.ndarray | slice) -> float:
        return evals[chosen].sum() / hits if (hits := reached[chosen].sum()) else math.inf

    resamples = max(200, min(_RESAMPLES, 10**7 // len(evals)))
    again = [ratio(rng.integers(len(evals), size=len(evals))) for _ in range(resamples)]
    low, high = np.quantile(again, _TAILS, method="nearest")
    return float(ratio(slice(None))), float(low), float(high)


def welch(a: np.ndarray, b: np.ndarray) -> float:
    """The two-sided p-value; NaN where a mean or a variance does not exist."""
    from scipy import stats

    if min(len(a), len(b)) < 2 or not np.isfinite(np.concatenate([a, b])).all():
        return math.nan
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # equal values
        return float(stats.ttest_ind(a / _scale(a, b), b / _scale(a, b), equal_var=False).pvalue)


def mann_whitney(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The two-sided p-value, and the chance that one of `a` is below one of `b`, ties halved."""
    from scipy import stats

    if len(np.unique(np.concatenate([a, b]))) == 1:
        return 1.0, 0.5
    test = stats.mannwhitneyu(a, b)
    return float(test.pvalue), 1 - float(test.statistic) / (len(a) * len(b))


def holm(p_values: list[float]) -> list[float]:
    """Holm's step-down correction. NaN is no test, and stays."""
    p = np.array(p_values, float)
    ranked = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    p[ranked] = np.minimum(np.maximum.accumulate(p[ranked] * np.arange(len(ranked), 0, -1)), 1)
    return p.tolist()
