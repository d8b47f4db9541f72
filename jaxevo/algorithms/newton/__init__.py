"""One quasi-Newton descent, for `SQP` and `Relay` to restart.

Equation numbers are those of Nocedal and Wright, Numerical Optimization, second edition (2006).
`descent` is the place to start reading.
"""

from jaxevo.algorithms.newton.descent import Descent
from jaxevo.algorithms.newton.settings import Descending

__all__ = ["Descending", "Descent"]
