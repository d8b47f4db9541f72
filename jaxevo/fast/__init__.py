"""The array helpers that make the built-in algorithms fast, for those who write their own.

Each has a form for each layout: in turn it fits the CPU's one kernel, and side by side it never
makes the host wait. The other modules of this package are not public.
"""

from jaxevo.fast.control import branch, choose, switch, update_if
from jaxevo.fast.fusion import compute_once
from jaxevo.fast.indexing import put_row, take
from jaxevo.fast.kernel import why_not_one_kernel
from jaxevo.fast.linalg import cholesky, outer_sum
from jaxevo.fast.ranking import index_of_max, index_of_min, order, ranks

__all__ = [
    "branch",
    "cholesky",
    "choose",
    "compute_once",
    "index_of_max",
    "index_of_min",
    "order",
    "outer_sum",
    "put_row",
    "ranks",
    "switch",
    "take",
    "update_if",
    "why_not_one_kernel",
]
