"""One descent of CMA-ES, for `CMAES` and `Portfolio` to restart.

Equation numbers are those of Hansen's tutorial (2016, https://arxiv.org/abs/1604.00772).
`equations` holds its appendix A, and is the place to start reading.
"""

from jaxevo.algorithms.cma.descent import CMA
from jaxevo.algorithms.cma.equations import usual_population

__all__ = ["CMA", "usual_population"]
