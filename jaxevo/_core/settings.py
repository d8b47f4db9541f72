"""Immutable, checked settings that are pytrees: sizes are static and rates are traced."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxevo._core import checks
from jaxevo._core.function import Function
from jaxevo.types import Args, Json, PyTree

Check = Callable[[str, Any], Any]
F = TypeVar("F", bound=Callable[..., object])


def setting(
    default: object, check: Check, *, traced: bool, optional: bool = False, **notes: object
) -> Any:
    """A field that passes through `check(name, value)`. None is allowed if it is the default."""
    metadata = {"check": check, "traced": traced, "optional": optional or default is None}
    return dataclasses.field(default=default, metadata=metadata | notes)


def rate(default: float | None, low: float = 0.0, high: float = 1.0) -> Any:
    """A traced number.

    >>> rate(0.9).default
    0.9
    """
    return setting(default, functools.partial(checks.real, low=low, high=high), traced=True)


def scheduled(default: float | None, low: float, high: float) -> Any:
    """A `rate`, or a function from a count of steps to one, which may also give 0."""

    def check(name: str, value: object) -> object:
        if not callable(value):
            return checks.real(name, value, low, high)
        try:
            found = jax.eval_shape(lambda step: value(step), np.int32(0))
        except TypeError as error:
            raise TypeError(
                f"{name}={value!r} must be a number, or a function of the generation that JAX can "
                "trace, such as optax.linear_schedule(0.1, 0.01, 500)."
            ) from error
        if getattr(found, "shape", None) != ():
            raise TypeError(f"{name}(0) gave {found}; a schedule must give one number.")
        checks.real(f"{name}(0)", value(jnp.int32(0)), 0.0, high)
        return Function.of(value, trace_floats=True)

    return setting(default, check, traced=True)


def size(default: int | None, low: int, high: int = 10_000_000) -> Any:
    """A static whole number.

    >>> size(100, 2).default
    100
    """
    return setting(default, functools.partial(checks.whole, low=low, high=high), traced=False)


def count(default: int | None, low: int, high: int = 1_000_000_000) -> Any:
    """A traced whole number: one that sets no array's shape.

    >>> count(3, 1).default
    3
    """

    def check(name: str, value: object) -> object:
        return value if checks.is_traced(value) else checks.whole(name, value, low, high)

    return setting(default, check, traced=True)


def part(default: object, kind: type, *, optional: bool = False) -> Any:
    """Settings of their own, of class `kind`."""

    def check(name: str, value: object) -> object:
        if not isinstance(value, kind):
            is_class = isinstance(value, type) and issubclass(value, kind)
            example = value if is_class else type(default) if default else kind.__subclasses__()[0]
            raise TypeError(
                f"{name}={value!r} must be a {kind.__name__} object, such as "
                f"{cast(type, example).__name__}(), with the brackets."
            )
        return value

    return setting(default, check, traced=True, optional=optional, part=kind)


def added_later(field: Any) -> Any:
    """A setting that its class was released without. Files name it only if it is given."""
    return dataclasses.field(default=field.default, metadata=field.metadata | {"is_later": True})


def flag(default: bool) -> Any:
    """A static truth value."""
    return setting(default, checks.flag, traced=False)


def choice(*options: str) -> Any:
    """A static word; the first option is the default.

    >>> choice("best", "random").default
    'best'
    """
    check = functools.partial(checks.one_of, options=options)
    return setting(options[0], check, traced=False, options=options)


def operator(default: Callable[..., object] | None, *, usual: object = None) -> Any:
    """A function. Floats bound to it with `functools.partial` are traced.

    Where None leaves the choice to the algorithm, `usual` is the one that keywords given
    without an operator apply to.

    >>> operator(abs).default
    <built-in function abs>
    """
    return setting(default, as_operator, traced=True, operator=True, usual=usual)


def operators(*default: Callable[..., object]) -> Any:
    """One or more functions."""
    return setting(default, as_operators, traced=True, operators=True)


def as_operators(name: str, value: object) -> tuple[Function, ...]:
    if not isinstance(value, tuple | list) or not value:
        raise TypeError(f"{name}={value!r} must be a list of one or more functions.")
    return tuple(as_operator(name, each) for each in value)


def as_operator(name: str, value: object) -> Function:
    """Check an operator and the keywords bound to it."""
    if not callable(value):
        raise TypeError(f"{name}={value!r} must be a function, such as one from jaxevo.ops.")
    if isinstance(value, functools.partial) and hasattr(value.func, "check_keywords"):
        value = functools.partial(
            value.func, *value.args, **value.func.check_keywords(value.keywords)
        )
    return Function.of(value, trace_floats=True)


def keywords(**by_name: Check) -> Callable[[F], F]:
    """Check an operator's keywords, both when it is called and when an algorithm takes it."""

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters

        def check_keywords(given: dict[str, object]) -> dict[str, object]:
            checked = {}
            for name, value in given.items():
                checks.one_of(f"{function.__name__}'s argument", name, parameters)
                skip = name not in by_name or (value is None and parameters[name].default is None)
                checked[name] = value if skip else by_name[name](name, value)
            return checked

        @functools.wraps(function)
        def checked_function(*args: object, **given: object) -> object:
            return function(*args, **check_keywords(given))

        vars(checked_function)["check_keywords"] = check_keywords
        return cast(F, checked_function)

    return decorate


probability: Check = functools.partial(checks.real, low=0.0, high=1.0)
non_negative: Check = functools.partial(checks.real, low=0.0, high=math.inf)
positive_whole: Check = functools.partial(checks.whole, low=1)


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Settings:
    """Makes each subclass a frozen, keyword-only dataclass and a pytree.

    Fields declared without the helpers above are static and unchecked.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False)
        fields = dataclasses.fields(cls)
        traced = [field.name for field in fields if field.metadata.get("traced")]
        static = [field.name for field in fields if field.name not in traced]

        def flatten(self: Settings) -> tuple[list[PyTree], Args]:
            return [vars(self)[name] for name in traced], tuple(vars(self)[n] for n in static)

        def unflatten(sizes: Args, rates: Iterable[PyTree]) -> Settings:
            # JAX rebuilds pytrees around placeholders, which must not meet the checks.
            self = object.__new__(cls)
            vars(self).update(zip([*static, *traced], [*sizes, *rates], strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.metadata["optional"]):
                value = field.metadata["check"](field.name, value)
            vars(self)[field.name] = value
        self._check()

    def _check(self) -> None:
        """Check what involves more than one field."""


def flat_settings(settings: Settings) -> dict[str, Json]:
    """Every setting as a JSON value, an operator's or a part's own under dotted names."""
    found: dict[str, Json] = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        inner: dict[str, Json] = {}
        if isinstance(value, Settings):
            inner, value = flat_settings(value), type(value).__name__
        elif isinstance(value, Function):
            inner, value = value.keywords, value.name
        found[field.name] = _plain(value)
        found |= {f"{field.name}.{name}": _plain(each) for name, each in inner.items()}
    return found


def changed_settings(settings: Settings) -> dict[str, Json]:
    """Those of `flat_settings` that are not the defaults, so that new ones change nothing.

    A part of another class than the default's has all its settings listed, but those `added_later`.
    """
    try:
        usual = flat_settings(type(settings)())
    except TypeError:
        usual = {}
    found, usual = flat_settings(settings), usual | _later_defaults(settings)
    return {name: value for name, value in found.items() if (name, value) not in usual.items()}


def _later_defaults(settings: Settings) -> dict[str, Json]:
    found: dict[str, Json] = {}
    for field in dataclasses.fields(settings):
        if field.metadata.get("is_later"):
            found[field.name] = _plain(field.default)
        if isinstance(part := getattr(settings, field.name), Settings):
            found |= {f"{field.name}.{name}": own for name, own in _later_defaults(part).items()}
    return found


def _plain(value: object) -> Json:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
