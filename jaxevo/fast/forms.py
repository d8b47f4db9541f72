"""What a traced program computes, as a value that is equal for equal programs."""

import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxevo._core import checks, contents
from jaxevo._core.arrays import is_key
from jaxevo._core.function import Static
from jaxevo._core.jax_internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, bare
from jaxevo.types import PyTree

# These hold a custom derivative, as Python code that has not been traced yet.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_FEW = 1024  # numbers of a constant that a checkpoint keeps
_DEEPEST = 8  # of functions that close over functions, or over themselves

_inner_forms: weakref.WeakKeyDictionary[object, Hashable] = weakref.WeakKeyDictionary()


def form_of(jaxpr: Jaxpr, consts: Sequence[PyTree] = ()) -> Hashable:
    """Every operation, type and constant, but no name, line number or custom derivative."""
    numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Var | Literal) -> Hashable:
        return (atom.aval, by_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    def step(equation: JaxprEqn) -> Hashable:
        operands = tuple(map(operand, equation.invars))
        for var in equation.outvars:
            numbers[var] = len(numbers)
        idle = _RULES | {"name"} if equation.primitive.name == "jit" else _RULES
        settings = tuple(
            (name, _setting(value)) for name, value in equation.params.items() if name not in idle
        )
        return equation.primitive, operands, settings, repr(equation.ctx)

    inputs, steps = tuple(var.aval for var in numbers), tuple(map(step, jaxpr.eqns))
    return inputs, tuple(map(by_value, consts)), steps, tuple(map(operand, jaxpr.outvars))


def has_custom_derivative(equation: JaxprEqn) -> bool:
    return not _RULES.isdisjoint(equation.params)


@dataclasses.dataclass(frozen=True)
class _Constant:
    dtype: np.dtype
    shape: tuple[int, ...]
    digest: bytes
    numbers: np.ndarray = dataclasses.field(compare=False)  # of a small one


def by_value(array: PyTree) -> Hashable:
    """A number or an array. A large one of JAX's cannot change, so it need not be read."""
    if isinstance(array, jax.Array) and is_key(array):
        return array.dtype, by_value(jax.random.key_data(array))
    if isinstance(array, jax.Array) and (array.size > 2**16 or checks.is_traced(array)):
        return Static(array)
    array = np.asarray(array)
    flat = np.ascontiguousarray(array).reshape(-1)
    digest = hashlib.sha256(flat.view(np.uint8).data).digest()
    return _Constant(array.dtype, array.shape, digest, flat[: _FEW * (flat.size <= _FEW)].copy())


def written(form: Hashable) -> tuple[str, np.ndarray]:
    """A form as text that holds in another process, and apart from that its small constants."""
    numbers = [np.zeros(0)]

    def text(part: object) -> str:
        if isinstance(part, tuple):
            return f"({' '.join(map(text, part))})"
        if isinstance(part, _Constant):
            values = part.numbers
            if values.dtype.kind == "c":
                values = np.stack([values.real, values.imag]).ravel()
            numbers.append(values.astype(float))
            return f"{part.dtype}{part.shape}{'' if len(values) else part.digest.hex()}"
        part = part.value if isinstance(part, Static) else part
        if isinstance(part, np.ndarray | jax.Array):
            return contents.digest(part)
        if isinstance(part, dict | types.CodeType | types.CellType):  # parts of Python code
            return type(part).__name__
        return re.sub(r"0x[0-9a-f]{6,}", "", str(part))

    return text(form), np.concatenate(numbers)


def _setting(value: PyTree, depth: int = 0) -> object:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _inner_forms:  # most are `jax.numpy`'s, and turn up again and again
            inner = bare(value)
            _inner_forms[value] = form_of(inner, getattr(value, "consts", ()))
        return _inner_forms[value]
    if isinstance(value, float | complex | np.generic):
        return type(value), repr(value)  # NaN equals itself here, and -0.0 is not 0.0
    parts = _parts(value) if depth < _DEEPEST else None
    if parts is None:
        return Static(value)
    return type(value), tuple(_setting(part, depth + 1) for part in parts)


def _parts(value: PyTree) -> Sequence[PyTree] | None:
    """What decides how `value` behaves, for the kinds that each trace makes anew.

    A callback reads its variables when it runs, and they may have been set anew by then. So it is
    the variables that count, not what they hold. Those of JAX's own wrappers are set only once.
    """
    if isinstance(value, tuple):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        if value.__globals__.get("__name__", "").startswith("jax."):
            try:
                cells = tuple(cell.cell_contents for cell in cells)
            except ValueError:  # a variable that is not yet set
                return None
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, cells, defaults
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
