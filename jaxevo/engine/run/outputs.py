"""What one evaluation gives, however the user's functions hand it over."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevo.types import PyTree

LIMITS = "constraints", "equalities"
#: For an error about a return value that is more than the objective's.
WAYS_TO_RETURN_MORE = (
    "For (value, aux) pass has_aux=True, and for constraints return "
    "je.Constrained(value, constraints)."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constrained:
    """What an objective returns when one computation gives its value and its constraints.

    They count like those of `constraints=` and `equalities=`, and in addition to them. With
    `has_aux=True`, return `(Constrained(...), aux)`.

    Args:
        value: The objective's value, or its values if there are several objectives.
        constraints: Numbers in any nesting; the point is feasible where all are <= 0.
        equalities: Likewise; feasible where all are within `equality_tolerance` of 0.

    >>> import jaxevo as je
    >>> fun = lambda x: Constrained(x**2, constraints=1 - x)
    >>> round(float(je.minimize(fun, je.Box(-5, 5), key=0, max_evals=2000).x), 2)
    1.0
    """

    value: PyTree
    constraints: PyTree = None
    equalities: PyTree = None


class Outputs(NamedTuple):
    """Of one of the user's functions, or of all. What they do not give is None."""

    fun: PyTree = None
    constraints: PyTree = None
    equalities: PyTree = None
    aux: PyTree = None

    @classmethod
    def of(cls, name: str, returned: PyTree, has_aux: bool) -> "Outputs":
        """The parts of what the function of that `name` has `returned`, still as they came."""
        if name in LIMITS:
            if isinstance(returned, Constrained):
                raise TypeError(f"{name} returned a je.Constrained, which only fun may return.")
            return cls(**{name: returned})
        if has_aux and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return a pair (value, aux), but it returned "
                f"{returned!r:.200}; put all that is not the value into aux, or leave has_aux out."
            )
        value, aux = returned if has_aux else (returned, None)
        if isinstance(value, Constrained):
            return cls(value.value, value.constraints, value.equalities, aux)
        return cls(value, aux=aux)

    @property
    def limits(self) -> dict[str, PyTree]:
        return {name: getattr(self, name) for name in LIMITS if getattr(self, name) is not None}


def joined(parts: Iterable[Outputs]) -> Outputs:
    """Of the objective and then the other JAX functions, with each kind of limit as one vector."""
    first, *others = parts
    rows = {
        name: [each.limits[name].ravel() for each in (first, *others) if name in each.limits]
        for name in LIMITS
    }
    return first._replace(
        **{name: jnp.concatenate(own) if own[1:] else own[0] for name, own in rows.items() if own}
    )


def is_uneven(value: PyTree) -> bool:
    """Whether it holds unlike things, as `(value, constraints)` does and objectives seldom do."""
    if not isinstance(value, tuple | list):
        return False
    ranks = {
        1 if isinstance(each, tuple | list | dict) else getattr(each, "ndim", 0) for each in value
    }
    return len(ranks) > 1
