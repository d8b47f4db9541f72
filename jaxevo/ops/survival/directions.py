"""Directions in the space of objectives, as weights that add up to 1."""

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
