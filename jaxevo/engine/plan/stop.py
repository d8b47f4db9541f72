"""When to end a search before its budget does."""

import math

from jaxevo._core import checks
from jaxevo._core.settings import Settings, count, rate, setting


def _duration(name: str, value: object) -> float:
    if checks.is_traced(value):
        raise TypeError(f"{name} cannot be traced; pass a Python number.")
    if (seconds := checks.real(name, value)) <= 0:
        raise ValueError(f"{name}={value!r} is out of range; use a number above 0.")
    return seconds


class Stop(Settings):
    """Rules that end a search early, for the `stop` argument. docs/steering.md has the details.

    Args:
        stall_evals: A run ends as `Status.CONVERGED` once it has spent this many evaluations
            without gaining more than `tolerance`. With several objectives, its front must gain.
        tolerance: In the objective's units. Small gains add up.
        seconds: The call ends after this long, compiling aside. The runs share the time, and
            those that have not ended get `Status.STOPPED`. It is an error under `jit`.

    >>> import jaxevo as je
    >>> result = je.minimize(abs, je.Box(-1, 1), key=0, max_evals=10**6, algorithm=je.GA(),
    ...                      stop=Stop(stall_evals=500, tolerance=1e-3))
    >>> je.Status(int(result.status)).name, bool(result.evals < 2000)
    ('CONVERGED', True)
    """

    stall_evals: int | None = count(None, 1, 2_000_000_000)
    tolerance: float = rate(0.0, 0.0, math.inf)
    seconds: float | None = setting(None, _duration, traced=False)

    def _check(self) -> None:
        if self.stall_evals is None and (checks.is_traced(self.tolerance) or self.tolerance):
            raise ValueError(
                f"tolerance={self.tolerance} applies only with stall_evals; say in how many "
                "evaluations a run must gain that much."
            )
