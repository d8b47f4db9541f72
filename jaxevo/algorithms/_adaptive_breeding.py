"""Self-adaptive SBX as two steps of ask and tell, for one objective or several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo import random
from jaxevo.algorithms._breeding import couples, mutate
from jaxevo.fast.control import branch, choose
from jaxevo.fast.fusion import compute_once, launch_once
from jaxevo.fast.indexing import take
from jaxevo.ops import simulated_binary as sbx
from jaxevo.ops.pareto import dominates
from jaxevo.spaces import Reals


class Recipe(NamedTuple):
    """An algorithm's settings for breeding."""

    selection: Any
    mutation: Any
    crossover_rate: float
    mutation_rate: float | None
    alpha: float
    mode: str
    swap: bool  # whether a coin decides which child gets each crossed variable


class Brood(NamedTuple):
    """What it takes to build each child again with another eta. One row per child."""

    parent: Array  # an index into the population
    mate: Array
    crossed: Array  # whether the couple was crossed, not copied
    numbers: sbx.Draw
    eta: Array

    @classmethod
    def draw(cls, recipe: Recipe, key: Array, x: Array, eta: Array, standing: Array) -> "Brood":
        """A brood of the population `x`, whose members are selected by their `standing`."""

        def per_child(first: Array, second: Array) -> Array:
            return jnp.concatenate([first, second])[: len(x)]

        select_key, coin_key, cross_key = random.split(key, 3)
        a, b = couples(recipe.selection, select_key, standing, (len(x) + 1) // 2)
        crossed = random.uniform(coin_key, a.shape, np.float32) < jnp.float32(recipe.crossover_rate)
        numbers = sbx.draw(cross_key, x[: len(a)], recipe.mode, recipe.swap)
        numbers = numbers._replace(crossed=numbers.crossed & crossed[:, None])
        parent, mate, crossed = compute_once(
            (per_child(a, b), per_child(b, a), per_child(crossed, crossed))
        )
        eta = jnp.where(crossed, (take(eta, parent) + take(eta, mate)) / 2, take(eta, parent))
        numbers = sbx.Draw(*(per_child(part, part) for part in compute_once(numbers)))
        return compute_once(cls(parent, mate, crossed, numbers, eta))

    def children(self, x: Array, genes: Reals) -> Array:
        """The children, from the population `x` that the couples were chosen in."""
        a, b = take(x, self.parent), take(x, self.mate)
        beta = compute_once(sbx.spread(self.numbers.u, self.eta[:, None]))
        return compute_once(genes.clip(a + sbx.reach(self.numbers, beta) * (a - b)))

    def adapted(self, cost: Array, child: Array, alpha: float) -> "Brood":
        """The brood with new indices for the children that beat, or lost to, both parents."""
        a, b = take(cost, self.parent), take(cost, self.mate)
        finite = (a < jnp.inf) & (b < jnp.inf) & (child < jnp.inf)
        judged = self.crossed & jnp.all(finite.reshape(len(a), -1), axis=1)
        better = compute_once(judged & dominates(child, a) & dominates(child, b))
        worse = compute_once(judged & dominates(a, child) & dominates(b, child))
        u, old = self.numbers.u, self.eta[:, None]
        eta = sbx.adapt_eta(old, u, better[:, None], worse[:, None], alpha=alpha)
        if u.shape[1] > 1:  # each variable has its own u, and so its own say
            voters = self.numbers.crossed.astype(eta.dtype)
            change = jnp.sum((eta - old) * voters, 1) / jnp.maximum(jnp.sum(voters, 1), 1)
            eta = jnp.clip(old + change[:, None], 0, sbx.MAX_ETA)
        return self._replace(eta=compute_once(eta[:, 0]))


class Breeding(NamedTuple):
    """A generation under way. `members` is any tuple of rows with the fields `x` and `cost`."""

    brood: Brood
    children: Any  # like `members`; complete after the revising step
    revising: Array  # False: evaluate the children c. True: evaluate those that then changed
    paper_evals: Array  # the count as the paper makes it

    @classmethod
    def start(cls, recipe: Recipe, key: Array, members: Any, eta: Array) -> "Breeding":
        shapes = jax.eval_shape(lambda: Brood.draw(recipe, key, members.x, eta, eta))
        return cls(
            jax.tree.map(jnp.zeros_like, shapes), members, jnp.array(False), jnp.int32(len(eta))
        )

    def ask(
        self, recipe: Recipe, key: Array, genes: Reals, members: Any, eta: Array, standing: Array
    ) -> tuple[Array, Array, "Breeding"]:
        brood = branch(
            self.revising,
            lambda: self.brood.adapted(members.cost, self.children.cost, recipe.alpha),
            lambda: Brood.draw(recipe, key, members.x, eta, standing),
        )
        built = brood.children(members.x, genes)

        def revise() -> tuple[Array, Array, Array]:
            rebuilt = choose(brood.eta != self.brood.eta, built, self.children.x)
            x = mutate(recipe.mutation, key, rebuilt, genes, recipe.mutation_rate)
            mutated, changed = launch_once((x != rebuilt, x != self.children.x))
            return (
                x,
                jnp.any(changed, axis=1),
                len(x) + jnp.sum(jnp.any(mutated, axis=1), dtype=np.int32),
            )

        x, mask, counted = branch(
            self.revising, revise, lambda: (built, brood.crossed, jnp.int32(0))
        )
        return x, mask, self._replace(brood=brood, paper_evals=self.paper_evals + counted)

    def tell(self, members: Any, told: Any, mask: Array) -> "Breeding":
        """Rows outside `mask` were not evaluated, and stay what they were before the step."""
        before = branch(
            self.revising, lambda: self.children, lambda: take(members, self.brood.parent)
        )
        return self._replace(children=choose(mask, told, before), revising=~self.revising)
