"""Derivatives of the user's functions, by whichever mode of differentiation they have.

A `while_loop` has only forward mode, a `custom_vjp` only reverse mode, and an ODE solver's adjoint
often no derivative of its own. Which of them works is found by tracing each in turn.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo._core.jax_internals import Jaxpr
from jaxevo.engine.gradients.tangents import with_tangent
from jaxevo.fast.programs import closed, equations, has_callback, has_reverse_rule
from jaxevo.types import PyTree

T = TypeVar("T")
#: Called like `jax.jacfwd`.
Mode = Callable[..., Callable[..., PyTree]]
#: The places of the inputs that one derivative is taken in.
Group = tuple[int, ...]

VARIABLES: Group = (0,)
_FEW = 32  # numbers, up to which forward mode makes up for its work by compiling sooner


def holds_a_solver(jaxpr: Jaxpr) -> bool:
    """Whether a program may lack a mode, and its gradient be true only to a tolerance."""
    has_loop = any(each.primitive.name == "while" for each in equations(jaxpr))
    return has_loop or has_callback(jaxpr) or has_reverse_rule(jaxpr)


def _by_differences(reach: Array) -> Mode:
    """Between points that lie `reach[0]` below and `reach[1]` above, in each variable."""

    def mode(function: Callable[..., PyTree], argnums: int = 0, has_aux: bool = False) -> PyTree:
        def jacobian(*args: Array) -> PyTree:
            moved = lambda x: function(*args[:argnums], x, *args[argnums + 1 :])  # noqa: E731
            if has_aux:  # a Hessian, which the certificate checks
                return _quotients(moved, args[argnums], reach)
            of_reach = functools.partial(_quotients, lambda x: (moved(x),) * 2, args[argnums])
            (long, short), values = jax.vmap(of_reach)(jnp.stack([reach, reach / 2]))
            return _if_they_agree(long, short, reach[0] + reach[1], values[0])

        return jacobian

    return mode


def _quotients(function: Callable[[Array], PyTree], x: Array, reach: Array) -> PyTree:
    """Those of the first thing that `function` returns, and the second as it is at `x`."""
    span = reach[0] + reach[1]
    moves = jnp.concatenate([-jnp.diag(reach[0]), jnp.diag(reach[1]), 0 * span[None]])
    values, others = jax.vmap(function)(x + moves)

    def quotient(rows: Array) -> Array:
        rise = jnp.moveaxis(rows[len(x) : -1] - rows[: len(x)], 0, -1)
        return jnp.where(span > 0, rise / span, 0)

    return jax.tree.map(quotient, values), jax.tree.map(lambda rows: rows[-1], others)


def _if_they_agree(long: Array, short: Array, span: Array, values: Array) -> Array:
    """Quotients over a long and a short span, as one. A row that depends on the span is NaN."""
    sizes = jnp.max(jnp.abs(short) * span, axis=-1)
    noise = 1e-3 * jnp.max(sizes) + 128 * np.finfo(span.dtype).eps * jnp.abs(values)
    agree = jnp.max(jnp.abs(long - short) * span, axis=-1) <= 0.05 * sizes + noise
    return jnp.where(agree[:, None], short, jnp.nan)


def first_that_traces(functions: Iterable[Callable[..., T]], *args: PyTree) -> T | Exception:
    """What the first of the `functions` that JAX can trace gives, or else the last one's error."""
    for function in functions:
        try:
            call, inputs, _ = closed(function, *args)
        except Exception as error:
            cause = error
        else:
            return call(inputs)
    return cause


def by_any_mode(
    compute: Callable[[Mode, Mode], T], size: int, is_solver: bool, reach: Array | None = None
) -> T:
    """`compute(first, later)` with the best modes that trace.

    `first` is for the derivative of a number in `size` inputs, and `later` for any of that
    derivative. Differences come last, and only with a `reach`.
    """
    pairs: list[tuple[Mode, Mode]] = [(jax.grad, jax.jacfwd), (jax.jacfwd, jax.jacfwd)]
    if is_solver and size <= _FEW:
        pairs.reverse()
    pairs.append((jax.grad, jax.jacrev))
    if reach is not None:
        pairs += [(first, _by_differences(reach)) for first in (jax.grad, jax.jacfwd)]
    found = first_that_traces(functools.partial(compute, *pair) for pair in pairs)
    if not isinstance(found, Exception):
        return found
    said = str(found).partition("\n")[0][:200]
    raise TypeError(
        "argmin cannot differentiate the objective or the constraints as often as this needs, in "
        f"either mode. JAX said: {said} Give a callback a "
        "jax.custom_jvp, or stop the gradient of what it reads. With diffrax, a second derivative "
        "of the optimum needs adjoint=ForwardMode() or DirectAdjoint(), and BacksolveAdjoint "
        "needs every parameter in diffeqsolve's args."
    ) from found


class ScalarFunction(NamedTuple):
    """A number that depends on a list of arrays: the variables, their `reach`, and any others."""

    function: Callable[[list[Array]], Array]
    is_solver: bool
    has_branch: bool

    def change(self, inputs: list[Array], moves: Sequence[Array | None], order: int) -> Array:
        """How its derivative of that `order` in the variables changes with `moves`.

        The result has derivatives of its own, and is linear in `moves` in a way that reverse mode
        can transpose.
        """
        # A branch that is batched first and transposed later lets in the NaN of its other side.
        if self.is_solver or self.has_branch:
            return self.by_tensor(inputs, moves, (VARIABLES,) * order)
        moving = _moving(moves)

        def derivative(*those: Array) -> Array:
            new = dict(zip(moving, those, strict=True))
            variables, *others = (new.get(i, each) for i, each in enumerate(inputs))
            function: PyTree = lambda variables: self.function([variables, *others])  # noqa: E731
            for mode in (jax.grad, jax.jacfwd)[:order]:
                function = mode(function)
            return function(variables)

        return jax.jvp(derivative, [inputs[i] for i in moving], [moves[i] for i in moving])[1]

    def by_tensor(
        self, inputs: list[Array], moves: Sequence[Array | None], groups: tuple[Group, ...] = ()
    ) -> Array:
        """`change` as a product with the whole next derivative, which any mode can compute."""
        groups = _moving(moves), *groups
        tensor = self._tensor(groups, lax.stop_gradient(inputs))
        tensor = with_tangent(tensor, inputs, functools.partial(self.by_tensor, groups=groups))
        along = as_reals([moves[i] for i in groups[0]], tensor.dtype)
        return jnp.tensordot(along, tensor, 1, precision="highest")

    def _tensor(self, groups: tuple[Group, ...], inputs: list[Array]) -> Array:
        """The derivative in each of `groups`, with an axis for each."""

        def moved(*offsets: Array) -> Array:
            new = list(inputs)
            for group, offset in zip(groups, offsets, strict=True):
                for i, part in zip(
                    group, from_reals(offset, [inputs[i] for i in group]), strict=True
                ):
                    new[i] += part
            return self.function(new)

        dtype = inputs[0].dtype
        zeros = [jnp.zeros_like(as_reals([inputs[i] for i in group], dtype)) for group in groups]

        def compute(first: Mode, later: Mode) -> Array:
            function = first(moved, 0)
            for place in range(1, len(groups)):
                function = later(function, place)
            return function(*zeros)

        # Only the variables have a scale to size a difference by.
        reach = inputs[1] if groups[1:] == (VARIABLES,) else None
        return by_any_mode(compute, len(zeros[0]), self.is_solver, reach)


def _moving(moves: Sequence[Array | None]) -> Group:
    return tuple(i for i, move in enumerate(moves) if move is not None)


def as_reals(arrays: Sequence[PyTree], dtype: np.dtype) -> Array:
    """As one real vector."""
    reals = [jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a for a in arrays]
    return jnp.concatenate([jnp.ravel(a).astype(dtype) for a in reals])


def from_reals(vector: Array, like: Sequence[Array]) -> list[Array]:
    """The inverse of `as_reals`."""
    ends = np.cumsum([jnp.size(a) * (1 + jnp.iscomplexobj(a)) for a in like])

    def shaped(part: Array, a: Array) -> Array:
        part = lax.complex(*part.reshape(2, -1)) if jnp.iscomplexobj(a) else part
        return part.reshape(jnp.shape(a)).astype(jnp.result_type(a))

    return list(map(shaped, jnp.split(vector, ends[:-1]), like))
