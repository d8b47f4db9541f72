"""Measures of a front of costs. moocore, whose C code trusts its input, sees finite ones only."""

import numpy as np


def is_nondominated(cost: np.ndarray) -> np.ndarray:
    import moocore

    ranks = [np.unique(column, return_inverse=True)[1] for column in cost.T]
    return moocore.is_nondominated(np.array(ranks, float).T, keep_weakly=True)


def hypervolume(cost: np.ndarray, reference: np.ndarray) -> float:
    import moocore

    inside = cost[np.all(cost < reference, axis=1)]
    if len(inside) == 0 or np.isinf(inside).any():
        return np.inf if len(inside) else 0.0
    # Each side within the unit cube, so that only the last product can overflow.
    sides = reference / 2 - inside / 2
    longest = 2.0 ** np.frexp(sides.max(axis=0))[1].clip(max=1023)
    volume = moocore.hypervolume(-sides / longest, ref=np.zeros(len(reference)))
    with np.errstate(over="ignore"):
        return float(np.ldexp(volume, int(np.log2(longest).sum()) + len(reference)))


def igd_plus(cost: np.ndarray, reference: np.ndarray) -> float:
    import moocore

    # Being better than every reference point counts for no more than being as good.
    cost = np.maximum(cost, reference.min(axis=0))
    return moocore.igd_plus(cost, ref=reference) if len(cost) else np.inf
