"""Directions in the space of objectives, as weights that add up to 1."""

import functools
import itertools
import math

import numpy as np


def lattice_size(objectives: int, divisions: int) -> int:
    return math.comb(divisions + objectives - 1, divisions)


def lattice(objectives: int, divisions: int) -> np.ndarray:
    """Das and Dennis's: every row of multiples of 1 / `divisions`."""
    end = divisions + objectives - 1
    cuts = np.array(list(itertools.combinations(range(end), objectives - 1)))
    return (np.diff(cuts, prepend=-1, append=end) - 1) / divisions


@functools.lru_cache(maxsize=16)
def spread(objectives: int, count: int) -> np.ndarray:
    """Any number of directions: the finest lattice that fits, and then the largest gaps filled.

    A coarse lattice in many objectives lies on the simplex's faces, so the gaps are inside it.
    """
    divisions = next(h for h in itertools.count() if lattice_size(objectives, h + 1) > count)
    found = (
        list(lattice(objectives, divisions)) if divisions else [np.full(objectives, 1 / objectives)]
    )
    # NumPy keeps this generator's stream for good.
    inner = np.random.RandomState(0).dirichlet(np.full(objectives, 0.5), 2000 + 4 * count)
    pool = np.vstack([np.eye(objectives), inner])
    gaps = np.full(len(pool), np.inf)
    if len(found) < count:
        from scipy.spatial import KDTree

        gaps = KDTree(found).query(pool)[0]
    while len(found) < count:
        found.append(pool[np.argmax(gaps)])
        gaps = np.minimum(gaps, np.linalg.norm(pool - found[-1], axis=1))
    return np.array(found)


def unit_directions(objectives: int, count: int) -> np.ndarray:
    weights = spread(objectives, count)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def towards_ends(objectives: int, count: int) -> list[int]:
    """The direction nearest each axis, and then the one nearest the middle of the opposite face."""
    axes = np.eye(objectives)
    cosines = unit_directions(objectives, count) @ np.hstack([axes, 1 - axes])
    return cosines.round(9).argmax(axis=0).tolist()  # rounded, so that ties are ties everywhere


@functools.lru_cache(maxsize=16)
def neighbours(objectives: int, count: int, nearest: int) -> np.ndarray:
    """For each direction of `spread`, the indices of the `nearest`, itself first."""
    from scipy.spatial import KDTree

    weights = spread(objectives, count)
    # A lattice is full of ties, which this settles alike on every machine.
    weights = weights + 1e-7 * np.random.RandomState(1).uniform(size=weights.shape)
    return KDTree(weights).query(weights, range(1, nearest + 1))[1].astype(np.int32)
