"""Real variables between bounds."""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxevo._core import checks, precision
from jaxevo.fast import compute_once
from jaxevo.spaces.base import Space
from jaxevo.spaces.reals import Reals
from jaxevo.spaces.structure import PointStructure
from jaxevo.types import AnyArray, Args, PyTree

MAX_VARIABLES = 10_000_000


@jax.tree_util.register_pytree_node_class
class Box(Space):
    """Real variables, each between a lower and an upper bound.

    Args:
        lower, upper: Scalars, lists, arrays or pytrees of them. Points have their structure.
            Bounds are inclusive and are rounded to `dtype`.
        shape: The shape to broadcast the bounds to, or a pytree whose structure and shapes
            to take: of arrays, such as a model's parameters, or of tuples of sizes.
        init: `(low, high)`, where runs start. Infinite bounds need it.
        integer: True, or a boolean per variable, for variables that take whole values only.
            They reach the objective as whole numbers of `dtype`.
        log: Likewise, for positive variables to search on a logarithmic scale.
        dtype: float32 or float64. By default, JAX's default float when the box is used.

    >>> Box(-5.0, 5.0, shape=(30,))
    Box(30 variables, float32)
    >>> Box({"rate": 1e-5, "layers": 1}, {"rate": 1.0, "layers": 8},
    ...     log={"rate": True}, integer={"layers": True}).size
    2
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        shape: PyTree = None,
        init: tuple[PyTree, PyTree] | None = None,
        integer: PyTree = None,
        log: PyTree = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._dtype = None if dtype is None else checks.float_dtype(dtype)
        parts = {"lower": lower, "upper": upper}
        if init is not None:
            if not isinstance(init, tuple | list) or len(init) != 2:
                raise TypeError(f"init={init!r} must be a pair (low, high).")
            parts |= {"init[0]": init[0], "init[1]": init[1]}
        self._structure = PointStructure.of(shape, **parts)
        if not 1 <= self.size <= MAX_VARIABLES:
            raise ValueError(
                f"The bounds and shape give {self.size:,} variables; use 1 to {MAX_VARIABLES:,}."
            )
        bounds = [self._flat(name, part) for name, part in parts.items()]
        self._bounds = tuple(bounds if init is not None else bounds * 2)
        self._integer = self._marks("integer", integer)
        self._log = self._marks("log", log)
        self.check()

    def _flat(self, name: str, bound: PyTree) -> AnyArray:
        flat = self._structure.broadcast(name, bound)
        return flat.astype(float if checks.is_traced(flat) else np.float64)

    def _marks(self, name: str, marks: PyTree) -> AnyArray | None:
        """A boolean per variable, or None if no variable is marked."""
        if marks is None:
            return None
        template = self._structure.tree.unflatten([False] * self._structure.tree.num_leaves)
        if isinstance(marks, dict) and isinstance(template, dict):
            marks = template | marks
        flat = self._structure.broadcast(name, marks)
        if flat.dtype != bool:
            raise TypeError(f"{name}={marks!r} must be True, or one boolean for each variable.")
        return flat if checks.is_traced(flat) or flat.any() else None

    def check(self) -> None:
        """Raise if the bounds are unusable in the current `dtype`. Traced ones pass."""
        dtype, refuse = self.dtype, self._structure.refuse
        if checks.is_traced(self):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper, low, high = (np.asarray(b).astype(dtype) for b in self._bounds)
            span = high - low
        text = "{x} has lower={} and upper={}; "
        if dtype == np.float32:
            self._check_single_precision()
        refuse(np.isnan(lower) | np.isnan(upper), text + "a bound cannot be NaN.", lower, upper)
        refuse(lower > upper, text + "lower must not be above upper.", lower, upper)
        starts = "{x} would start between {} and {}; "
        fix = f"pass init=(low, high) with a range that is finite in {dtype}."
        refuse(~np.isfinite(span), starts + fix, low, high)
        fix = "init must be (low, high) inside its bounds {} and {}."
        refuse((low < lower) | (low > high) | (high > upper), starts + fix, low, high, lower, upper)
        if self._log is not None:
            fix = "a log variable needs a lower bound above 0."
            refuse(np.asarray(self._log) & (lower <= 0), text + fix, lower, upper)
        if self._integer is not None:
            integer, limit = np.asarray(self._integer), 2 ** (np.finfo(dtype).nmant - 1)
            fix = "an integer variable needs a whole number in that range."
            refuse(integer & (np.ceil(low) > np.floor(high)), starts + fix, low, high)
            more = f"; {precision.USE_FLOAT64}" * (dtype == np.float32)
            fix = f"{dtype} holds integer variables only up to {limit:,} in size{more}."
            refuse(integer & (np.maximum(-low, high) > limit), starts + fix, low, high)

    def _check_single_precision(self) -> None:
        lower, upper, low, high = map(np.asarray, self._bounds)
        single, text = np.finfo(np.float32), "{x} would start between {} and {}, "
        fix = f"Shift or scale it, or {precision.USE_FLOAT64}."
        with np.errstate(over="ignore", invalid="ignore"):
            reach = np.max(np.abs([low, high, high - low]), axis=0)
        beyond = (reach > single.max) & np.isfinite(reach)
        if self._log is not None:
            beyond |= np.asarray(self._log) & (lower > 0) & (lower < single.tiny)
        self._structure.refuse(beyond, f"{text}beyond what is finite in float32. {fix}", low, high)
        # An unbounded variable may start in a narrow range, unless no step could leave it.
        lost = precision.is_blurred(lower, upper) | (
            (high > low) & (high - low < 2 * precision.step_at(high))
        )
        if np.any(lost := lost & (self._integer is None or ~np.asarray(self._integer))):
            text += f"where float32 has few numbers. {fix}"
            checks.warn(self._structure.about(lost, text, low, high, form=".12g"))
        elif self._log is not None:
            self._check_single_logarithms()

    def _check_single_logarithms(self) -> None:
        """A logarithm spends some of its digits on the size of the number."""
        lower, upper, _, high = map(np.asarray, self._bounds)
        is_whole = np.asarray(self._integer is not None and self._integer)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            skips = 3 * precision.step_at(np.log(high)) * high > 1
            lost = np.where(is_whole, skips, precision.is_blurred(np.log(lower), np.log(upper)))
        if np.any(lost := lost & np.asarray(self._log) & (lower > 0) & (lower < upper)):
            text = (
                "{x} is between {} and {}, where a logarithmic scale in float32 skips numbers "
                f"and may move those of x0. Leave log out, or {precision.USE_FLOAT64}."
            )
            checks.warn(self._structure.about(lost, text, lower, upper, form=".12g"))

    @property
    def dtype(self) -> np.dtype:
        return checks.float_dtype(self._dtype)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._structure.size

    @property
    def _reals(self) -> int:
        return self.size

    @property
    def _genome_structure(self) -> PointStructure:
        return self._structure

    @property
    def lower(self) -> PyTree:
        """The lower bounds, with the structure of a point."""
        return self._structure.unflatten(self._bounds[0].astype(self.dtype))

    @property
    def upper(self) -> PyTree:
        """The upper bounds, with the structure of a point."""
        return self._structure.unflatten(self._bounds[1].astype(self.dtype))

    @property
    def _has_integers(self) -> bool:
        """Whether any variable takes whole values only."""
        return self._integer is not None

    @property
    def _is_whole(self) -> bool:
        """Whether all do. Traced marks are taken to say no."""
        marks = self._integer
        return marks is not None and not checks.is_traced(marks) and bool(np.all(marks))

    @property
    def _form(self) -> str:
        return f"{self._structure.shapes} integer={self._has_integers} log={self._log is not None}"

    def _require_bounds(self, user: str) -> None:
        """Raise if a variable is unbounded. Traced bounds pass."""
        if not checks.is_traced(self):
            lower, upper = (np.asarray(bound) for bound in self._bounds[:2])
            text = "{x} has lower={} and upper={}, but " + user + " needs finite bounds."
            self._structure.refuse(np.isinf(lower) | np.isinf(upper), text, lower, upper)

    def _reach(self) -> float | None:
        """The size of the largest finite bound, or None if the bounds are traced."""
        if checks.is_traced(self):
            return None
        sizes = np.abs(np.concatenate(self._bounds))
        return float(sizes[np.isfinite(sizes)].max())

    def _with_init(self, low: PyTree, high: PyTree) -> "Box":
        """The same box, with runs starting between `low` and `high`."""
        box = copy.copy(self)
        box._bounds = (*self._bounds[:2], *(self._flat("init", end) for end in (low, high)))
        box.check()
        return box

    @staticmethod
    def _joined(boxes: "list[Box]") -> "Box":
        """One box, whose points are lists with a point of each of the `boxes`."""

        def marks(own: list[AnyArray | None]) -> Array | None:
            pairs = zip(own, boxes, strict=True)
            whole = [np.zeros(box.size, bool) if a is None else a for a, box in pairs]
            return None if all(a is None for a in own) else jnp.concatenate(whole)

        outer, dtype = jax.tree.structure([0] * len(boxes)), boxes[0].dtype
        ends = zip(*(box._bounds for box in boxes), strict=True)
        bounds = tuple(jnp.concatenate([jnp.asarray(a, dtype) for a in end]) for end in ends)
        structure = PointStructure.joined(outer, [box._structure for box in boxes])
        integer, log = marks([box._integer for box in boxes]), marks([box._log for box in boxes])
        return Box.tree_unflatten((structure, dtype), (bounds, integer, log))

    def _with_dtype(self, dtype: np.dtype) -> "Box":
        box = copy.copy(self)
        box._dtype = dtype
        return box

    def _limits(self, margin: float = 0.0) -> list[Array]:
        """The four bounds, those of integer variables made whole and widened by `margin`."""
        bounds = [jnp.asarray(bound, self.dtype) for bound in self._bounds]
        if self._integer is None:
            return bounds
        return [
            jnp.where(self._integer, jnp.floor(b) + margin if i % 2 else jnp.ceil(b) - margin, b)
            for i, b in enumerate(bounds)
        ]

    def _which_are_real(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda _: True, x)

    def _limits_near(self, vector: Array) -> tuple[Array, ...]:
        lower, upper, _, _ = self._limits()
        scale = self.genes.width * (1 if self._log is None else jnp.where(self._log, vector, 1))
        whole = jnp.zeros(self.size, bool) if self._integer is None else jnp.asarray(self._integer)
        return lower, upper, scale, whole

    def _on_scale(self, values: Array, function: Callable[[Array], Array]) -> Array:
        """`function` of the log variables; the others go round it, gradients included."""
        if self._log is None:
            return values
        return jnp.where(self._log, function(jnp.where(self._log, values, 1)), values)

    @property
    def genes(self) -> Reals:
        # Half a unit on each side makes an integer's end values as likely as the others.
        return Reals(*(self._on_scale(bound, jnp.log) for bound in self._limits(0.5)))

    def decode(self, genome: Array) -> PyTree:
        values = self._variables(genome)
        is_shared = values is not genome and len(self._structure.shapes) > 1
        return self._structure.unflatten(compute_once(values) if is_shared else values)

    def _variables(self, genome: Array) -> Array:
        values = self._on_scale(genome, jnp.exp)
        if self._integer is not None:
            values = jnp.where(self._integer, jnp.floor(values + 0.5), values)
        if self._integer is not None or self._log is not None:
            lower, upper, _, _ = self._limits()
            upper = jnp.minimum(upper, jnp.finfo(self.dtype).max)
            values = jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))
        return values

    def _holds(self, genomes: Array, x: PyTree, last_bits: int = 0) -> Array:
        """A real variable may be off by some `last_bits`, and by the rounding of its logarithm."""
        given = jnp.asarray(self._structure.rows("x", x).astype(self.dtype))
        bits = jnp.full_like(given, last_bits)
        if self._log is not None:
            bits += jnp.where(self._log, 4 * (1 + jnp.abs(genomes)), 0)
        if self._integer is not None:
            bits = jnp.where(self._integer, 0, bits)
        off = jnp.abs(jax.vmap(self._variables)(genomes) - given)
        return jnp.all(off <= bits * np.finfo(self.dtype).eps * jnp.abs(given), axis=1)

    def encode(self, x0: PyTree) -> Array:
        rows = self._structure.rows("x0", x0)
        if self.dtype == np.float32 and not checks.is_traced(rows):
            self._check_narrowed_start(np.asarray(rows, float))
        rows = rows.astype(self.dtype)
        if not checks.is_traced(rows, self):
            lower, upper = (np.asarray(bound).astype(self.dtype) for bound in self._bounds[:2])
            inside = np.isfinite(np.asarray(rows)) & (lower <= rows) & (rows <= upper)
            text = "x0 has {x} = {}; it must be a finite number from {} to {}."
            self._structure.refuse(~inside, text, rows, lower, upper)
            if self._integer is not None:
                text = "x0 has {x} = {}; that variable takes whole numbers only."
                self._structure.refuse(np.asarray(self._integer) & (rows % 1 != 0), text, rows)
        return jax.vmap(lambda row: self._on_scale(row, jnp.log))(rows)

    def _check_narrowed_start(self, rows: np.ndarray) -> None:
        single, size = np.finfo(np.float32), np.abs(rows)
        text = f"x0 has {{x}} = {{}}, beyond what float32 holds; {precision.USE_FLOAT64}."
        self._structure.refuse(np.isfinite(rows) & (size > single.max), text, rows)
        if 0 < size.max() < single.tiny:
            checks.warn(self._structure.about(size > 0, text, rows))

    def __repr__(self) -> str:
        return f"Box({self.size} variable{'s' * (self.size != 1)}, {self._dtype or self.dtype})"

    def tree_flatten(self) -> tuple[Args, Args]:
        return (self._bounds, self._integer, self._log), (self._structure, self._dtype)

    @classmethod
    def tree_unflatten(cls, static: Args, leaves: PyTree) -> "Box":
        box = object.__new__(cls)
        box._structure, box._dtype = static
        box._bounds, box._integer, box._log = leaves
        return box
