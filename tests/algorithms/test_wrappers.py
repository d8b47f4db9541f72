"""A wrapper keeps all that its algorithm can do."""

import inspect
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo._core.cost import infeasible_cost
from jaxevo.algorithms import Algorithm, Batch, Wrapper, abilities, wrapper
from tests import saved_searches_0_2 as saved
from tests.helpers import assert_resumes_saved, assert_same_bits, sphere

ABILITIES = [
    kind
    for kind in vars(abilities).values()
    if inspect.isabstract(kind) and kind.__module__ == abilities.__name__
]
MEMBERS = {
    name: member
    for kind in (Algorithm, *ABILITIES)
    for name, member in vars(kind).items()
    if not name.startswith("_")
}


def test_the_protocol_has_no_private_member_that_a_wrapper_could_miss():
    private = [name for name in vars(Algorithm) if name[0] == "_" and not name.endswith("__")]
    assert private == ["_abc_impl"]
    assert all(issubclass(Wrapper, ability) for ability in ABILITIES)


@pytest.mark.parametrize("name", MEMBERS)
def test_a_wrapper_forwards_every_member(name):
    spy = mock.MagicMock()
    spy.__class__ = type("Able", (Algorithm, *ABILITIES), {})
    spy.ask.return_value = mock.sentinel.x, mock.sentinel.mask, mock.sentinel.later
    spy.name, spy.traits = "spy", abilities.Traits(7, True, False, "why")
    wrapped = Wrapper(algorithm=spy)
    if not inspect.isfunction(MEMBERS[name]):
        assert getattr(wrapped, name) == ("Wrapper(spy)" if name == "name" else getattr(spy, name))
        return
    _, *names = inspect.signature(MEMBERS[name]).parameters
    given = {each: getattr(mock.sentinel, each) for each in names}
    spy.with_gradient.return_value = spy.for_workers.return_value = je.SQP()
    found = getattr(wrapped, name)(
        **given | ({"state": wrapper.State(given["state"])} if "state" in given else {})
    )
    (inner := getattr(spy, name)).assert_called_once_with(*given.values())
    if name == "ask":
        assert found == (mock.sentinel.x, mock.sentinel.mask, wrapper.State(mock.sentinel.later))
    else:
        assert inner.return_value in (
            found,
            getattr(found, "inner", None),
            getattr(found, "algorithm", None),
        )


@pytest.mark.parametrize("kind", [je.Polished, je.Restarts])
def test_the_built_in_ones_keep_what_they_have_no_reason_to_change(kind):
    wrapped = kind(algorithm=je.SQP())
    assert wrapped.takes_constraints(2, 5)
    assert wrapped.with_gradient().algorithm.gradient == "exact"


@pytest.mark.alternating
@pytest.mark.parametrize(
    "wrap",
    [partial(je.Polished, evals=10), partial(je.Restarts, stall_evals=100)],
    ids=["Polished", "Restarts"],
)
def test_a_wrapped_sqp_follows_an_equality_as_it_does_alone(wrap, layout):
    weights = np.arange(1, 6)
    call = {"key": 0, "runs": 8, "max_evals": 500, "equalities": lambda x: x.sum() - 1}
    result = je.minimize(
        lambda x: jnp.sum(weights * (x - 2) ** 2),
        je.Box(-5, 5, shape=5),
        algorithm=wrap(algorithm=je.SQP()),
        **call,
    )
    assert np.median(result.fun) == pytest.approx(81 / np.sum(1 / weights), abs=0.01)


def test_a_polished_sqp_of_release_0_2_goes_on_as_it_began(tmp_path, quick_compile):
    call = partial(saved.of_feature, "equalities", algorithm=je.Polished(algorithm=je.SQP()))
    resumed, _ = assert_resumes_saved("polished-equalities", call, tmp_path)
    further = call(tmp_path / "polished-equalities.paused.jaxevo", max_evals=1300)
    assert np.all((further.evals == 1300) & (further.fun <= resumed.fun))


def restarted(space, fun, algorithm, **more):
    call = {"key": 0, "runs": 8, "max_evals": 3000} | more
    return je.minimize(fun, space, algorithm=algorithm, **call)


def test_restarts_come_where_a_plain_reading_says_and_begin_at_random(layout, quick_compile):
    """Six are asked at first and then one at a time, so a first population takes six steps."""
    algorithm = je.Restarts(algorithm=je.RCMA(population=6), stall_evals=20, tolerance=0.05)
    optimizer = je.Optimizer(algorithm, je.Box(0, 1, shape=2), key=0, max_evals=400, history=400)
    values = []
    while not optimizer.done:
        values += list(told := np.float32(optimizer.ask().sum(axis=1)))
        optimizer.tell(told)
    begun, at, starts = [], 0, []
    while at + 6 <= len(values):
        starts += values[at : at + 6]
        least, at, stalled = min(values[at : at + 6]), at + 6, 0
        begun.append(at)
        while at < len(values) and (stalled < 20 or len(values) - at < 7):
            is_gain = least - values[at] > 0.05
            least, stalled, at = (
                (values[at], 0, at + 1) if is_gain else (least, stalled + 1, at + 1)
            )
    history = optimizer.result.history
    counted = np.searchsorted(begun, history.evals, side="right") - 1
    np.testing.assert_array_equal(history.diagnostics["fresh_starts"], counted)
    assert len(begun) > 5
    assert np.mean(starts) == pytest.approx(1, abs=0.2)
    assert optimizer.result.fun == min(values)


def test_until_its_first_restart_it_is_the_algorithm_itself(layout):
    ga, box = je.GA(population=20), je.Box(-5, 5, shape=3)
    alone = restarted(box, sphere, ga)
    wrapped = restarted(box, sphere, je.Restarts(algorithm=ga, stall_evals=10**6))
    np.testing.assert_allclose(wrapped.history.fun[:, :9], alone.history.fun[:, :9], atol=1e-4)


@pytest.mark.alternating
@pytest.mark.parametrize("kind", [je.SHADE, je.PSO])
def test_one_that_has_collapsed_begins_anew_and_so_finds_more(kind, layout):
    problem, inner = je.problems.rastrigin(2).shifted(1), kind(population=4)
    call = {"runs": 32, "max_evals": 30_000}
    result = restarted(
        problem.space, problem.fun, je.Restarts(algorithm=inner, stall_evals=10**6), **call
    )
    assert np.median(result.history.diagnostics["fresh_starts"][:, -1]) >= 1
    assert np.mean(result.fun) < np.mean(restarted(problem.space, problem.fun, inner, **call).fun)


SPACES = {
    "bits": (je.Bits(12), jnp.sum, je.MCPC(population=8)),
    "order": (je.Permutation(5), lambda x: jnp.sum(abs(x - jnp.arange(5))), je.Annealing()),
    "mixed": (
        je.Mixed({"c": je.Choice([3.0, 0.0]), "x": je.Box(0, 1)}),
        lambda x: x["c"] + x["x"],
        je.GA(population=8),
    ),
}


@pytest.mark.alternating
@pytest.mark.parametrize("name", SPACES)
def test_any_space_will_do(name, layout, quick_compile):
    space, fun, inner = SPACES[name]
    result = restarted(space, fun, je.Restarts(algorithm=inner, stall_evals=200))
    assert np.all(result.history.diagnostics["fresh_starts"][:, -1] >= 2)
    assert_same_bits(np.float32(jax.vmap(fun)(result.x)), result.fun)
    assert np.all(result.fun < 0.05)


@pytest.mark.alternating
@pytest.mark.parametrize("polishes_each", [False, True])
def test_it_nests_with_polished_either_way(polishes_each, layout):
    restarts, ga = partial(je.Restarts, stall_evals=60, tolerance=0.5), je.GA(population=10)
    inside = restarts(algorithm=je.Polished(algorithm=ga))
    algorithm = inside if polishes_each else je.Polished(algorithm=restarts(algorithm=ga))
    result = restarted(je.Box(-5, 5, shape=3), lambda x: sphere(x - 1), algorithm)
    assert np.all(result.history.diagnostics["fresh_starts"][:, -1] >= 3)
    assert np.all(result.fun < 1e-9)
    assert np.all((result.history.fun[:, 50] < 1e-9) == polishes_each)


def test_while_no_point_is_feasible_it_is_the_violation_that_must_gain():
    own, genes = je.Restarts(algorithm=je.GA(population=2), tolerance=0.5), je.Box(0, 1).genes

    def batch(violation):
        cost = infeasible_cost(jnp.full(2, violation))
        return Batch(jnp.zeros((2, 1)), cost, jnp.ones(2, bool), jnp.int32(999))

    state = own.init(key := je.random.key_words(0), genes, batch(9.0))
    assert [own.tell(key, genes, state, batch(v)).stall.stalled_for for v in (8.6, 8.4)] == [
        2,
        0,
    ]


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match=r"NSGA2\(\) has no one best point"):
        je.Restarts(algorithm=je.NSGA2())


def test_one_that_asks_for_nothing_more_begins_anew(layout, quick_compile):
    class Silent(Wrapper):
        def ask(self, key, genes, state):
            x, mask, state = super().ask(key, genes, state)
            return x, mask & False, state

    algorithm = je.Restarts(algorithm=Silent(algorithm=je.GA(population=4)), stall_evals=3)
    result = restarted(je.Box(0, 1), abs, algorithm, max_evals=40)
    assert np.all(result.history.diagnostics["fresh_starts"][:, -1] >= 7)


def test_a_wrappers_state_must_hold_the_algorithms():
    class Twice(Wrapper):
        def init(self, key, genes, batch):
            return wrapper.State(super().init(key, genes, batch))

    with pytest.raises(TypeError, match=r"Twice.*`inner`.*self.algorithm.init"):
        restarted(je.Box(0, 1), abs, Twice())
    with pytest.raises(TypeError, match=r"GA\(\), with the brackets"):
        je.Restarts(algorithm=je.GA)
