"""The leaves of `args` that are no arrays, such as the activation function of a module.

They are put aside, and given back while the user's functions are traced. So programs and
checkpoints know them only by what they make those functions compute.
"""

import dataclasses
from collections.abc import Callable

import jax

from jaxevo.types import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    number: int


class Statics:
    def __init__(self) -> None:
        self.leaves: list[object] = []

    def put_aside(self, tree: PyTree, is_static: Callable[[object], bool]) -> PyTree:
        """`tree` with a gap for each leaf that `is_static`."""

        def gap_for(leaf: object) -> object:
            if not is_static(leaf):
                return leaf
            self.leaves.append(leaf)
            return _Gap(len(self.leaves) - 1)

        return jax.tree.map(gap_for, tree) if any(map(is_static, jax.tree.leaves(tree))) else tree

    def put_back(self, tree: PyTree) -> PyTree:
        def filled(node: object) -> object:
            return self.leaves[node.number] if isinstance(node, _Gap) else node

        return jax.tree.map(filled, tree, is_leaf=lambda node: isinstance(node, _Gap))


def is_untraceable(leaf: object) -> bool:
    try:
        jax.typeof(leaf)
    except (TypeError, OverflowError):
        return True
    return False


def is_python_number(leaf: object) -> bool:
    return type(leaf) in (bool, int, float)
