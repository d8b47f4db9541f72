"""One of some unordered options."""

import copy
from collections.abc import Iterable, Mapping, Set

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxevo._core import checks
from jaxevo.fast import compute_once, take
from jaxevo.spaces.base import Space
from jaxevo.spaces.mixed_genes import MixedGenes
from jaxevo.spaces.options import Options, Picked
from jaxevo.spaces.reals import Reals
from jaxevo.types import AnyArray, Args, PyTree

MAX_OPTIONS = 1_000_000


def _listed(options: PyTree) -> list[PyTree]:
    if isinstance(options, str | bytes | Set | Mapping) or not isinstance(options, Iterable):
        raise TypeError(f"options={options!r} must be a list of options, or their number.")
    values = [value for _, value in zip(range(MAX_OPTIONS + 1), options, strict=False)]
    if len(values) > MAX_OPTIONS:
        raise ValueError(f"A Choice is limited to {MAX_OPTIONS:,} options; split it into several.")
    return values


def _jax_table(options: Options) -> AnyArray | None:
    """Their numbers, unless JAX's integers are too short for them."""
    table = options.numbers
    if isinstance(table, np.ndarray) and table.dtype.kind in "iu":
        return table if np.all(table.astype(np.int32) == table) else None
    return table


@jax.tree_util.register_pytree_node_class
class Choice(Space):
    """One of some options, which have no order. `Mixed` joins it with other variables.

    Args:
        options: A number n, for an int32 index from 0 to n - 1; or a list, for the option itself.
            A JAX objective takes numbers, or arrays of one shape. A `host` one takes anything.
        dtype: That of the objective's values, and of options that are floats.

    >>> import jaxevo as je
    >>> space = Choice(["sigmoid", "tanh", "softplus"])
    >>> je.minimize(je.host(len), space, key=0, max_evals=30).x
    'tanh'
    """

    @property
    def _suited(self) -> str:
        return "Annealing or GA"

    def __init__(self, options: int | Iterable[PyTree], *, dtype: DTypeLike | None = None) -> None:
        self._dtype = None if dtype is None else checks.float_dtype(dtype)
        is_count = (
            isinstance(options, int | float | np.number) or getattr(options, "shape", 1) == ()
        )
        values = None if is_count else _listed(options)
        if (is_count and options == 0) or values == []:
            raise ValueError(f"options={options!r} is empty; a Choice needs at least one option.")
        self._count = len(values) if values else checks.whole("options", options, 1, MAX_OPTIONS)
        # With a table JAX gets the numbers as data, and otherwise only an index into the options.
        self._options = Options(values) if values else None
        self._table = _jax_table(self._options) if self._options else None

    @property
    def size(self) -> int:
        return 1

    @property
    def dtype(self) -> np.dtype:
        return checks.float_dtype(self._dtype)

    @property
    def _reals(self) -> int:
        return 0

    @property
    def genes(self) -> MixedGenes:
        return MixedGenes(Reals(*[jnp.zeros(0, self.dtype)] * 4), (self._count,))

    @property
    def _form(self) -> str:
        return str(self._options or self._count) if self._table is None else "numbers"

    def _for_python(self) -> "Choice":
        choice = copy.copy(self)
        choice._table = None if self._options else self._table
        return choice

    def _with_dtype(self, dtype: np.dtype) -> "Choice":
        choice = copy.copy(self)
        choice._dtype = dtype
        return choice

    def _rows(self) -> Array:
        assert self._table is not None
        return jnp.asarray(self._table, self.dtype if self._table.dtype.kind == "f" else None)

    def decode(self, genome: Array) -> PyTree:
        index = genome[0].astype(np.int32)
        if self._table is not None:
            return take(self._rows(), index)
        return Picked(self._options, index) if self._options else index

    @staticmethod
    def _decoded_together(choices: "list[Choice]", genome: Array) -> list[PyTree]:
        """`decode` of each, with one look-up for all whose options are numbers of one kind."""
        found, alike = dict[int, PyTree](), dict[object, dict[int, Array]]()
        for i, choice in enumerate(choices):
            if choice._table is None:
                found[i] = choice.decode(genome[i : i + 1])
            else:
                rows = choice._rows()
                alike.setdefault((rows.shape[1:], rows.dtype), {})[i] = rows
        for tables in alike.values():
            firsts = np.cumsum([0, *map(len, tables.values())], dtype=np.int32)[:-1]
            places = firsts + take(genome, np.array(list(tables), np.int32)).astype(np.int32)
            options = compute_once(take(jnp.concatenate(list(tables.values())), places))
            found |= dict(zip(tables, options, strict=True))
        return [found[i] for i in range(len(choices))]

    def encode(self, x0: PyTree) -> Array:
        if isinstance(x0, Picked):
            index = x0.index
        elif checks.is_traced(x0, self._table):
            index = x0 if self._table is None else self._traced_indices(jnp.asarray(x0))
        else:
            index = self._indices(x0)
        return jnp.asarray(index, self.dtype).reshape(-1, 1)

    def _with_live_options(self, x: PyTree) -> PyTree:
        is_real = self._table is not None and self._table.dtype.kind == "f"
        return take(self._rows(), self._traced_indices(x)[0]) if is_real else x

    def _traced_indices(self, given: Array) -> Array:
        table = self._rows().reshape(1, self._count, -1)
        given = given.reshape(-1, 1, table.shape[2])
        is_it = (given == table) | (jnp.isnan(given) & jnp.isnan(table))
        return jnp.argmax(jnp.all(is_it, axis=2), axis=1)

    def _index_of(self, options: Options | None, value: PyTree) -> int | None:
        if options is not None:
            return options.index_of(value)
        is_number = np.isscalar(value) or getattr(value, "shape", None) == ()
        is_index = is_number and np.asarray(value).dtype.kind in "iuf" and value % 1 == 0
        return int(value) if is_index and 0 <= value < self._count else None

    def _indices(self, x0: PyTree) -> list[int]:
        """Of one option, or of several."""
        options = self._options
        if options is None and self._table is not None:
            options = Options(list(np.asarray(self._table)))
        if (index := self._index_of(options, x0)) is not None:
            return [index]
        are_several = isinstance(x0, list | tuple) or getattr(x0, "ndim", 0) > 0
        values = list(x0) if are_several and len(x0) else [x0]
        indices = [self._index_of(options, value) for value in values]
        if None in indices:
            raise ValueError(
                f"x0 has {values[indices.index(None)]!r}, which is no option of {self!r}."
            )
        return [index for index in indices if index is not None]

    def __repr__(self) -> str:
        shown = str(self._options or self._count)
        return f"Choice({shown if len(shown) < 70 else f'{self._count:,} options'})"

    def tree_flatten(self) -> tuple[Args, Args]:
        options = self._options if self._table is None else None
        return (self._table,), (self._count, options, self._dtype)

    @classmethod
    def tree_unflatten(cls, static: Args, leaves: PyTree) -> "Choice":
        choice = object.__new__(cls)
        (choice._table,), (choice._count, choice._options, choice._dtype) = leaves, static
        return choice
