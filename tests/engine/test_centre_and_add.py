"""`AskTell.centre` and `AskTell.add`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.studies.names import ALGORITHMS
from tests.helpers import assert_same_bits, by_scan, row, sphere, thorough

pytestmark = pytest.mark.usefixtures("quick_compile")

BOX = je.Box(-2.0, 2.0, shape=2)
SPECIAL = {
    "Polished": je.Polished(algorithm=je.PSO(population=8), local_search=je.ops.SolisWets()),
    "Restarts": je.Restarts(algorithm=je.PGPE(population=8)),
    "SQP": je.SQP(population=8, gradient="differences"),
    "Relay": je.Relay(population=8, gradient="differences"),
}
MIGRANTS = np.float32([[-2, 2], [2, 2], [2, -2]])
SPACES = {
    "bits": (je.Bits(40), np.zeros(40, bool)),
    "order": (je.Permutation(5), np.arange(5)[::-1]),
    "choice": (je.Choice([3.0, -1.0, 8.0]), np.float32(-1)),
    "mixed": (
        je.Mixed({"a": je.Choice([3.0, 1.0]), "b": je.Box(1, 99, integer=True, log=True)}),
        {"a": np.float32(1), "b": np.float32(7)},
    ),
}


def corner(x, several=False):
    """Least at the second of the migrants."""
    value = np.float32(np.sum((np.asarray(x) - 2) ** 2, axis=-1))
    return np.stack([value, value + np.abs(x[:, 0] - 2)], axis=1) if several else value


def begun(search, fun=corner):
    x = search.first(0)
    return search.init(0, x, fun(x))


@pytest.mark.alternating
@pytest.mark.parametrize("name", ["PSO", *thorough(*sorted({*ALGORITHMS} - {"PSO"}))])
def test_it_goes_on_as_an_optimizer_that_was_handed_the_same_points(name, layout):
    """The ask of `PSO` changes its state, so it must not be made twice."""
    algorithm = SPECIAL.get(name) or ALGORITHMS[name](population=8)
    fun = lambda x: corner(x, algorithm.several_objectives)  # noqa: E731
    search, optimizer = je.AskTell(algorithm, BOX), je.Optimizer(algorithm, BOX, key=0)
    state = begun(search, fun)
    optimizer.tell(fun(optimizer.ask()))
    for step in range(4):
        x, mask, state = search.ask(state)
        state = search.tell(state, fun(x))
        if not mask.any():
            continue
        np.testing.assert_allclose(x[mask], optimizer.ask(), atol=1e-4)
        if step == 1:
            optimizer.add(MIGRANTS, fun(MIGRANTS))
            state = search.add(state, MIGRANTS[:1], fun(MIGRANTS[:1])) if name == "PSO" else state
            rest = MIGRANTS[name == "PSO" :]
            state = search.add(state, rest, fun(rest))
            assert search.result(state).fun.min() == 0
            if not algorithm.several_objectives:
                np.testing.assert_allclose(search.centre(state), [2, 2], atol=1e-3)
        optimizer.tell(fun(x)[np.asarray(mask)])
    assert search.result(state).evals == optimizer.result.evals


@pytest.mark.halved
@pytest.mark.parametrize("name", SPACES)
def test_on_other_spaces_under_jit(name):
    space, point = SPACES[name]
    search = je.AskTell(je.MixedCMAES() if name == "mixed" else je.GA(population=4), space)

    @jax.jit
    def centre_after(point):
        state = begun(search, lambda x: jnp.ones(len(jax.tree.leaves(x)[0])))
        return search.centre(search.add(state, point, 0.0))

    jax.tree.map(np.testing.assert_array_equal, centre_after(point), point)


def test_the_centre_of_a_population_is_its_best_member_and_not_the_best_so_far():
    search = je.AskTell(je.GA(population=4, elites=0), BOX, maximize=True)
    x, _, state = search.ask(search.init(0, search.first(0), [0, 0, 0, 9]))
    state = search.tell(state, [1, 3, 2, 0])
    assert_same_bits(search.centre(state), x[1])
    assert search.result(state).fun == 9


@pytest.mark.thorough
def test_the_centre_of_cma_es_is_the_mean_of_its_samples():
    search = je.AskTell(je.CMAES(population=2000, max_growth=1, sigma=0.01), je.Box(-9, 9, shape=2))
    x = np.zeros((2000, 2), np.float32)
    x, _, state = search.ask(search.init(0, x, corner(x)))
    x, _, state = search.ask(search.tell(state, corner(x)))
    np.testing.assert_allclose(search.centre(state), x.mean(0), atol=4 * x.std(0).max() / 2000**0.5)
    assert np.all(search.centre(state) > 0.05)


ES = je.OpenES(population=4, sigma=0.1)


@pytest.mark.thorough
def test_islands_pass_a_point_round_a_ring(layout):
    search = je.AskTell(ES, BOX)

    def migrate(states, _):
        found = jax.vmap(search.result)(states)
        x, values = jnp.roll(found.x, 1, axis=0), jnp.roll(found.fun, 1)
        states = jax.vmap(search.add)(states, x, values)
        return states, jax.vmap(search.centre)(states)

    @jax.jit
    def centres(x):
        states = jax.vmap(search.init)(jnp.arange(3), x, jnp.sum(x**2, axis=-1))
        return jax.lax.scan(migrate, states, length=2)[1]

    starts = np.broadcast_to(np.float32([1, 0.5, 2])[:, None, None], (3, 4, 2))
    assert centres(starts)[..., 0].tolist() == [[1, 0.5, 0.5], [0.5, 0.5, 0.5]]


@pytest.mark.alternating
@pytest.mark.parametrize("name", ["OpenES", *thorough("CMAES", "GA", "PSO")])
def test_the_centre_has_a_derivative_in_an_added_point(name, layout, x64):
    search = je.AskTell(ALGORITHMS[name](population=4), BOX)

    @jax.jit
    @jax.value_and_grad
    def end(point):
        state = search.add(by_scan(search, sphere, 0, 0), point, sphere(point))
        x, _, state = search.ask(state)
        return jnp.sum(jnp.sin(search.centre(search.tell(state, jax.vmap(sphere)(x)))) + x)

    at, steps = np.array([0.1, -0.2]), 1e-6 * np.eye(2)
    expected = [(end(at + step)[0] - end(at - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(end(at)[1], expected, rtol=1e-5)
    assert np.all(np.abs(expected) > 0.1)


def test_values_are_never_booked_on_points_that_add_has_replaced():
    search = je.AskTell(ES, BOX)
    x, _, asked = search.ask(begun(search))

    def out_of_turn(state):
        return search.tell(search.add(state, MIGRANTS[1], 0.0), corner(x))

    for call in lambda: out_of_turn(asked), jax.jit(lambda: out_of_turn(search.ask(asked)[2])):
        with pytest.raises(RuntimeError, match="add came between ask and tell"):
            call()
    state = jax.jit(out_of_turn)(asked)
    assert search.result(state).evals == 4
    x, _, state = search.ask(state)
    assert search.result(search.tell(state, corner(x))).evals == 8


def test_what_cannot_count_changes_nothing():
    search = je.AskTell(ES, BOX, target=1e-3)
    state = begun(search)
    assert_same_bits(jax.jit(search.add)(state, np.float32([3, 2]), 0.0), state)
    assert_same_bits(search.centre(search.add(state, MIGRANTS[1], np.nan)), search.centre(state))
    ended = search.add(state, MIGRANTS[1], 0.0)
    assert search.done(ended)
    assert_same_bits(search.add(ended, MIGRANTS[0], -1.0), ended)


@pytest.mark.thorough
def test_with_noise_the_search_takes_a_point_but_the_result_waits_for_an_audit():
    search = je.AskTell(ES, BOX, noisy=True, max_evals=400)
    state = search.add(before := begun(search), MIGRANTS[1], 0.0)
    assert_same_bits(row(search.centre(state), ...), MIGRANTS[1])
    assert search.result(state).fun == search.result(before).fun


def test_a_feasible_point_beats_a_lower_one_that_is_not():
    search = je.AskTell(ES, BOX)
    state = search.init(0, search.first(0), np.zeros(4), constraints=np.ones((4, 2)))
    with pytest.raises(ValueError, match="constraints both in init and in every tell and add"):
        search.add(state, MIGRANTS[0], 1.0)
    state = search.add(state, MIGRANTS[0], 5.0, constraints=[-1.0, 0.0])
    state = search.add(state, MIGRANTS[1], -5.0, constraints=[-1.0, 0.5])
    assert_same_bits(row(search.centre(state), ...), MIGRANTS[0])


def test_bad_input_is_refused():
    search = je.AskTell(ES, BOX)
    state = begun(search)
    with pytest.raises(ValueError, match=r"x has x\[0\] = 3"):
        search.add(state, [3.0, 0.0], 1.0)
    with pytest.raises(ValueError, match="one row for each of the 3 points"):
        search.add(state, MIGRANTS, [1.0, 2.0])
    with pytest.raises(ValueError, match="one number per point"):
        search.add(state, MIGRANTS[0], [1.0, 2.0])
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        search.centre(jax.tree.map(lambda leaf: leaf[None], state))
    with pytest.raises(TypeError, match="NSGA2 has a front"):
        je.AskTell(je.NSGA2(), BOX).centre(state)
