"""A hybrid of two papers' parts in a `scan` of its own, over 1,000 seeds at once.

Each generation crosses random couples with self-adaptive SBX, keeps each child that beats its
parent, and lets the best two members climb by XHC.
"""

import jax
import jax.numpy as jnp

import jaxevo as je
from jaxevo import ops

COUPLES, GENERATIONS, SEEDS = 10, 100, 1000
problem = je.problems.griewank(5)
fun, space = problem.fun, problem.space


def cross(key, pair, cost, eta):
    children, child_cost, eta = ops.self_adaptive_sbx(key, fun, pair, cost, eta, space)
    pair, cost = je.fast.choose(child_cost < cost, (children, child_cost), (pair, cost))
    return pair, cost, eta


def generation(members, key):
    shuffle_key, cross_key, climb_key = jax.random.split(key, 3)
    couples = je.random.permutation(shuffle_key, 2 * COUPLES).reshape(COUPLES, 2)
    crossed = jax.vmap(cross)(jax.random.split(cross_key, COUPLES), *je.fast.take(members, couples))
    x, cost, eta = (leaf.reshape(2 * COUPLES, *leaf.shape[2:]) for leaf in crossed)

    best = je.fast.order(cost)[:2]
    pair, pair_cost = ops.xhc(climb_key, fun, x[best], cost[best], space)
    return (x.at[best].set(pair), cost.at[best].set(pair_cost), eta), pair_cost[0]


def run(key):
    first_key, later_key = jax.random.split(key)
    x = space.genes.sample(first_key, 2 * COUPLES)
    members = x, jax.vmap(fun)(x), jnp.full(2 * COUPLES, 2.0)
    return jax.lax.scan(generation, members, jax.random.split(later_key, GENERATIONS))[1]


if __name__ == "__main__":
    with je.layout("side_by_side"):  # the forms that suit a vmap, on any device
        curves = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), SEEDS))
    for done in 1, 10, GENERATIONS:
        print(
            f"after {done:3} generations, the median best is {jnp.median(curves[:, done - 1]):.3g}"
        )
