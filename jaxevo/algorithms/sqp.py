"""Quasi-Newton descents from many starts. `newton/descent.py` holds the method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevo import random
from jaxevo.algorithms.base import Batch
from jaxevo.algorithms.breeding import best_of
from jaxevo.algorithms.newton import AnyDescent, Descending
from jaxevo.algorithms.starts import at_random, usual_reach
from jaxevo.fast import update_if
from jaxevo.spaces import Reals


class State(NamedTuple):
    descent: AnyDescent
    least: Array  # cost so far
    incumbent: Array  # the least before this descent
    restarts: Array


class SQP(Descending[State]):
    """Sequential quadratic programming from one start after another; without constraints, BFGS.

    The first descent starts at the best of the first population, `x0` included. Later ones start
    at random, every other one at random orders of magnitude from zero. It keeps only the last few
    steps (L-BFGS) above 100 variables, or above 400 beside a few constraints. With over 5,000
    constraints, or 4 million of them times variables, it sees only the violation, and warns. It
    hardly moves integer variables. The history holds `restarts`.

    Args:
        population: The first population, and the most points in an ask; 4 + 3 ln n by default.
        gradient: "exact" for JAX's, where a value with its gradients is one evaluation;
            "differences" for n more evaluations in their place; "model" for a quadratic model of
            all points in a trust region, which needs fewest evaluations but most time for each.
            With constraints, in a fit or above 100 variables, "model" means "differences". "auto"
            takes exact ones if they can be had, and a model for values from Python in up to 8
            variables, or 16 with workers. Exact ones that lead nowhere give way to differences.
        workers: How many points can be evaluated at once; by default those of `host`.

    >>> import jaxevo as je
    >>> result = je.minimize(lambda x: x @ x, je.Box(-5, 5, shape=2), key=0, max_evals=60,
    ...                      constraints=lambda x: 2 - x[0] - x[1], algorithm=SQP())
    >>> round(float(result.fun), 3)
    2.0
    """

    def wants_gradient(self, state: State) -> Array:
        return state.descent.wants_gradient

    def init(self, key: Array, genes: Reals, batch: Batch) -> State:
        best = best_of(batch)
        descent = self._descent_from(best.x, usual_reach(genes), batch)
        return State(descent, best.cost, jnp.full_like(best.cost, jnp.inf), jnp.int32(0))

    def ask(self, key: Array, genes: Reals, state: State) -> tuple[Array, Array, State]:
        return *self._asked(state.descent, genes), state

    def tell(self, key: Array, genes: Reals, state: State, batch: Batch) -> State:
        def restart(state: State) -> State:
            u = random.uniform(key, (3, genes.size), genes.dtype)
            start = at_random(u, genes, state.restarts % 2 == 1)
            descent = self._descent_after(state.descent, *start, batch)
            return State(descent, state.least, state.least, state.restarts + 1)

        descent = self._told(state.descent, genes, batch, state.incumbent)
        state = state._replace(descent=descent, least=jnp.minimum(state.least, jnp.min(batch.cost)))
        return update_if(descent.is_over, restart, state)

    def diagnostics(self, genes: Reals, state: State) -> dict[str, Array]:
        return {"restarts": state.restarts}
