"""One descent, for `SQP` and `Relay` to restart.

Numbered algorithms and sections are those of Nocedal and Wright, Numerical Optimization, second
edition (2006). `descent` is the place to start reading. `marquardt` takes its place in a fit, and
`trust_region` for a few variables whose values come from Python.
"""

from jaxevo.algorithms.newton.settings import AnyDescent, Descending, is_a_plain_fit

__all__ = ["AnyDescent", "Descending", "is_a_plain_fit"]
