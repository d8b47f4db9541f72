"""An elitist genetic algorithm for bit strings, which picks its own moves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxevo import random
from jaxevo._core.cost import infeasible_floor
from jaxevo.algorithms.abilities import Absorbs
from jaxevo.algorithms.base import Algorithm, Batch, size
from jaxevo.algorithms.breeding import everyone
from jaxevo.algorithms.moves import picked_moves, updated_merit
from jaxevo.fast import branch, choose, compute_once, order, take, update_if
from jaxevo.ops._common import Population, joined
from jaxevo.ops.seen import is_repeat, nothing_seen, with_seen
from jaxevo.ops.subsets import exchanged, of_any_density, ones_in, with_one_flip
from jaxevo.ops.survival.boundary import across_boundary
from jaxevo.spaces import Bits, Space
from jaxevo.types import Genomes

_MOVES = _FLIP, _EXCHANGE, _UNIFORM, _BALANCED, _DIFFERENCE = range(5)
_MEMBERS = 128  # at most; more were too slow to converge on knapsacks
_SPAN = 200  # evaluations for each bit, in which that many members shrink to one
_DECAY = 1.5  # of that shrinking; 1 suits limits hidden in the objective, and 2 choosing k of n
_ELITES = 0.3  # the share of parents that are picked by cost, where others may be infeasible
_TRIES = 3  # mutations of a child at most, in search of a new string
_PACE = 0.04  # of the moves' merits, which thus rest on some 25 steps


class Parents(NamedTuple):
    """Of the last ask's children."""

    move: Array
    cost: Array
    ones: Array


class State(NamedTuple):
    members: Population  # in the order in which they may breed; the cost of no member is inf
    objective: Array  # of each, feasible or not
    seen: Array
    merit: Array  # for each move, the share of its recent children that beat their parent
    parents: Parents
    span: Array  # the evaluations in which the parents shrink to one
    spent: Array
    is_flat: Array  # whether all costs so far were the same
    has_weights: Array  # whether the constraints depend on more than the number of ones


def _breeders(genes: Bits, span: Array, spent: Array | int) -> Array:
    """How many members may be parents. It falls quickly at first, to leave time for climbing."""
    left = jnp.maximum(1 - spent / span, 0)
    return 1 + ((_MEMBERS - 1) * span / float(_SPAN * genes.size) * left**_DECAY).astype(np.int32)


class SubsetGA(Algorithm[State], Absorbs):
    """The default on `Bits`, inside `Restarts`. docs/discrete.md describes it.

    Args:
        population: Evaluations in a step.
    """

    population: int = size(16, 1)

    def search_space(self, space: Space) -> Space:
        if not isinstance(space, Bits):
            raise space._unsuited(self.name, "Bits")
        return space

    def takes_constraints(self, count: int, variables: int) -> bool:
        return True  # for the objective's values at infeasible points

    def first_population(self, key: Array, genes: Bits) -> Array:
        return of_any_density(key, genes, self.population)

    def init(self, key: Array, genes: Bits, batch: Batch) -> State:
        nobody, zeros = jnp.full(_MEMBERS, jnp.inf, genes.dtype), jnp.zeros(len(batch.x), np.int32)
        budget = batch.evals_left.astype(genes.dtype) + len(batch.x)
        empty = State(
            members=Population(jnp.zeros((_MEMBERS, genes.words), np.uint32), nobody),
            objective=nobody,
            seen=nothing_seen(),
            merit=jnp.zeros(len(_MOVES), genes.dtype),
            parents=Parents(zeros, batch.cost, zeros),
            span=jnp.minimum(budget, float(_SPAN * genes.size)),
            spent=jnp.int32(len(batch.x)),
            is_flat=jnp.all(batch.cost == batch.cost[0]),
            has_weights=jnp.array(False),
        )
        return self._with(genes, empty, batch, is_repeat(empty.seen, batch.x))

    def ask(self, key: Array, genes: Bits, state: State) -> tuple[Genomes, Array, State]:
        x, parents = branch(
            self._is_sampling(genes, state),
            lambda: (self.first_population(key, genes), state.parents),
            lambda: self._children(key, genes, state),
        )
        return x, everyone(x), state._replace(parents=parents)

    def _is_sampling(self, genes: Bits, state: State) -> Array:
        """Until there are enough members, and something to select them by."""
        first = _breeders(genes, state.span, 0)
        return state.is_flat | (state.spent < first)

    def _children(self, key: Array, genes: Bits, state: State) -> tuple[Genomes, Parents]:
        move_key, parent_key, coin_key, mutate_key = random.split(key, 4)
        move = picked_moves(move_key, state.merit, self.population)
        usable = jnp.maximum(jnp.sum(state.members.cost < jnp.inf, dtype=np.int32), 1)
        count = jnp.minimum(_breeders(genes, state.span, state.spent), usable)
        rows = compute_once(random.integers(parent_key, (3, self.population), count))
        parent, mate, third = compute_once(take(state.members.x, rows))

        # A random half of the bits in which the mate differs from the parent, or from a third.
        changes = choose(move == _DIFFERENCE, third, parent) ^ mate
        changes = compute_once(changes & random.bits(coin_key, parent.shape))
        x = choose((move == _UNIFORM) | (move == _DIFFERENCE), parent ^ changes, parent)
        x = self._mutated(mutate_key, genes, state.seen, x, move, changes)
        return x, Parents(move, take(state.members.cost, rows[0]), ones_in(parent))

    def _mutated(
        self, key: Array, genes: Bits, seen: Array, x: Genomes, move: Array, changes: Array
    ) -> Genomes:
        """Copies of a parent make their move, and then repeats make one more flip or exchange.

        A balanced crossover is an exchange of all that it can among the `changes`.
        """
        keeps_ones = (move == _EXCHANGE) | (move == _BALANCED)
        is_copy, anywhere = keeps_ones | (move == _FLIP), genes.repair(~jnp.zeros_like(x))
        draws = random.bits(key, (_TRIES, 2 * len(x)))

        def mutate(turn: Array, x: Genomes) -> Genomes:
            own, crosses = take(draws, turn), (move == _BALANCED) & (turn == 0)
            allowed, most = choose(crosses, changes, anywhere), jnp.where(crosses, genes.size, 1)
            flipped = with_one_flip(own[: len(x)], x, genes)
            mutant = choose(keeps_ones, exchanged(own, x, allowed, most.astype(np.int32)), flipped)
            return choose((is_copy & (turn == 0)) | is_repeat(seen, x), mutant, x)

        return lax.fori_loop(jnp.int32(0), jnp.int32(_TRIES), mutate, x)

    def tell(self, key: Array, genes: Bits, state: State, batch: Batch) -> State:
        parents, repeats = state.parents, is_repeat(state.seen, batch.x)
        is_child = batch.mask & ~self._is_sampling(genes, state)
        wins = (is_child & ~repeats & (batch.cost < parents.cost)).astype(genes.dtype)
        worse = jnp.maximum(batch.cost, parents.cost)
        violates_otherwise = (
            (worse >= infeasible_floor(genes.dtype))
            & (worse < jnp.inf)
            & (batch.cost != parents.cost)
        )
        shows_weights = is_child & violates_otherwise & (ones_in(batch.x) == parents.ones)
        state = state._replace(
            merit=updated_merit(state.merit, parents.move, wins, _PACE),
            spent=state.spent + jnp.sum(batch.mask, dtype=np.int32),
            has_weights=state.has_weights | jnp.any(shows_weights),
        )
        return self._with(genes, self._noting_slope(state, batch), batch, repeats)

    def absorb(self, genes: Bits, state: State, batch: Batch) -> State:
        repeats = is_repeat(state.seen, batch.x)
        return self._with(genes, self._noting_slope(state, batch), batch, repeats)

    def _noting_slope(self, state: State, batch: Batch) -> State:
        differs = batch.mask & (batch.cost != state.members.cost[0])
        return state._replace(is_flat=state.is_flat & ~jnp.any(differs))

    def _with(self, genes: Bits, state: State, batch: Batch, repeats: Array) -> State:
        """The best of the members and the new strings. Those win ties, to drift over plateaus."""
        new = Population(batch.x, jnp.where(repeats, jnp.inf, batch.cost))
        own = batch.cost if batch.constraints is None else batch.constraints.objective
        pool, objective = compute_once(
            (joined(new, state.members), jnp.concatenate([own, state.objective]))
        )

        def with_infeasible(rows: Array) -> Array:
            elites = (_ELITES * _breeders(genes, state.span, state.spent)).astype(np.int32)
            sorted_ = compute_once(take((pool.cost, objective), rows))
            return take(rows, across_boundary(*sorted_, jnp.maximum(elites, 1)))

        rows = order(pool.cost)
        if batch.constraints is not None:
            # Where only the number of ones counts, exchanges follow the boundary by themselves.
            rows = update_if(state.has_weights, with_infeasible, rows)
        members, objective = take((pool, objective), rows[:_MEMBERS])
        seen = with_seen(state.seen, batch.x, batch.mask)
        return state._replace(members=members, objective=objective, seen=seen)
