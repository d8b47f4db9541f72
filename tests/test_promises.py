"""The promises in docs/promises.md, for every exported algorithm.

Most tests share one objective, whose landscape is data, so that they share a compiled program.
Those that need one of their own are `alternating` or `halved`; see conftest.py.
"""

import contextlib
import dataclasses
import functools
import json
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo.engine.drivers import job
from jaxevo.engine.drivers.in_turn import loop
from jaxevo.engine.drivers.side_by_side import loop as side_by_side
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.run import evaluation
from jaxevo.engine.run.state import Start
from jaxevo.engine.storage.run_table import RunTable
from jaxevo.engine.storage.trees import by_path
from jaxevo.fast.packing import Packed
from jaxevo.studies.names import ALGORITHMS
from tests.helpers import (
    LAYOUTS,
    assert_resumes_saved,
    assert_same_bits,
    by_scan,
    counting_compiles,
    interrupted,
    row,
    unoptimised,
)
from tests.saved_searches_0_2 import (
    ALL_INF,
    ALL_NAN,
    BOWL,
    BUDGET,
    CONSTANT,
    HALF_INF,
    HALF_NAN,
    LOWER,
    PIT,
    SLOPE,
    UPPER,
    longer,
    objective_for,
    of_algorithm,
    search,
    small,
)

WITHOUT_GRADIENTS = {je.Polished: {"local_search": je.ops.SolisWets()}}
WITHOUT_GRADIENTS |= {kind: {"gradient": "differences"} for kind in (je.Relay, je.SQP)}
PINNED = {
    layout: json.loads((Path(__file__).parent / name).read_text())
    for layout, name in zip(
        LAYOUTS, ("pinned_results.json", "pinned_side_by_side.json"), strict=True
    )
}


@pytest.fixture(params=ALGORITHMS, scope="module")
def kind(request):
    return ALGORITHMS[request.param]


def with_rates(algorithm, change):
    """`algorithm` with `change` applied to each of its own traced numbers."""
    rates = {
        field.name: change(value)
        for field in dataclasses.fields(algorithm)
        if isinstance(value := getattr(algorithm, field.name), float)
        and not (isinstance(algorithm, je.NSGA2) and field.name in ("alpha", "eta"))
    }
    return dataclasses.replace(algorithm, **rates)


def nudged(rate):
    return rate * 0.75 if rate <= 1 else rate * 1.25


def test_it_improves_on_its_first_population(kind, layout):
    history = search(kind, (BOWL,) * 8).history
    assert np.median(history.fun[:, -1]) < 0.8 * np.median(history.fun[:, 0])
    assert np.all(np.diff(history.fun, axis=1) <= 0)


@pytest.mark.halved
def test_1_minimize_under_jit_scan_and_vmap_is_a_plain_call(kind, layout):
    algorithms = [small(kind), with_rates(small(kind), nudged)]
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *algorithms)

    @jax.jit
    def experiment(seeds, algorithms):
        def step(_, seed):
            return None, jax.vmap(lambda one: search(kind, key=seed, algorithm=one), axis_size=2)(
                algorithms
            )

        return jax.lax.scan(step, None, seeds)[1]

    with contextlib.nullcontext() if layout == "in_turn" else unoptimised():
        results = experiment(jnp.array([3, 4]), stacked)
    plain = search(kind), search(kind, key=4, algorithm=algorithms[1])
    for traced, eager in zip((row(results, (0, 0)), row(results, (1, 1))), plain, strict=True):
        if layout == "in_turn":
            assert_same_bits(traced, eager)
        else:  # at another width a last bit may differ, and in time a comparison
            assert_same_bits((traced.evals, traced.status), (eager.evals, eager.status))
            np.testing.assert_allclose(
                traced.history.fun[:, :3], eager.history.fun[:, :3], atol=1e-5
            )


@pytest.mark.parametrize(("dtype", "population"), [(np.float32, 5), (np.float64, 6)])
def test_1_and_7_state_keeps_its_shapes_and_the_dtype_asked_for(
    kind, layout, dtype, population, x64
):
    space, options = je.Box(LOWER, UPPER, dtype=dtype), {"target": None, "x0": None, "history": 3}
    options |= {"key": 0, "max_evals": 99, "maximize": False}
    setup, data = Setup(algorithm=small(kind, population), space=space, **options), (dtype(0), 0)
    task, data = (
        Request.of(setup, objective_for(kind), constraints=None, runs=1, args=data).task,
        (),
    )
    with jax.numpy_rank_promotion("raise"):
        record = jax.eval_shape(evaluation.start, task, Start(np.int32(0)), data)
        if layout == "in_turn":
            later, result = jax.eval_shape(
                lambda task, record: [
                    each.opened()
                    for each in loop.advance(loop.as_is, task, Packed.for_a_slot(record), data, 99)
                ],
                task,
                record,
            )
        else:
            later = jax.eval_shape(side_by_side._block, task, record, data)
            result = jax.eval_shape(side_by_side._solve_one, task, Start(np.int32(0)), data)
    chex.assert_trees_all_equal_shapes_and_dtypes(record, later)
    floats = {leaf.dtype for leaf in jax.tree.leaves((later, result)) if leaf.dtype.kind == "f"}
    assert floats == {np.dtype(dtype)}


def test_2_a_run_is_the_same_alone_among_many_and_paused_at_every_step(kind, layout, capsys):
    many = search(kind, (BOWL,) * 37)
    assert len(np.unique(many.x.reshape(37, -1), axis=0)) > 18
    assert_same_bits(search(kind, (BOWL,), runs=range(17, 18)), row(many, slice(17, 18)))
    assert_same_bits(search(kind, (BOWL,), runs=None), row(many, 0))
    for key in jax.random.key(3), jax.random.PRNGKey(3):
        assert_same_bits(search(kind, key=key), row(many, slice(3)))
    with mock.patch.object(job, "SLICE_SECONDS", 1e-9):
        assert_same_bits(search(kind, progress=True), row(many, slice(3)))
    assert "100%" in capsys.readouterr().err
    assert not np.array_equal(search(kind, key=4).x, many.x[:3])


def test_2_the_keyed_stream_has_not_changed(kind, layout):
    """A released algorithm's numbers stay as they are. A new algorithm adds its line."""
    found = np.ravel(search(kind, max_evals=150).x[..., [0, 1, 3]])[:9]
    np.testing.assert_allclose(found, PINNED[layout][kind.__name__], atol=2e-4)


@pytest.mark.halved
def test_2_a_resumed_search_has_the_bits_of_an_unbroken_one(kind, layout, tmp_path):
    call = functools.partial(search, kind, (BOWL, HALF_NAN) * 6, max_evals=longer(kind))
    interrupted(lambda: call(checkpoint=tmp_path / "state"))
    assert je.Status.RUNNING in je.load(tmp_path / "state").status
    assert_same_bits(resumed := call(checkpoint=tmp_path / "state"), call())
    further = call(checkpoint=tmp_path / "state", max_evals=longer(kind) + 200)
    assert np.all(further.evals == longer(kind) + 200)
    assert np.all(further.history.fun[:, -1] <= resumed.history.fun[:, -1])


@pytest.mark.alternating
def test_2_a_checkpoint_from_the_other_layout_resumes(kind, layout, tmp_path):
    call = functools.partial(search, kind, max_evals=longer(kind), checkpoint=tmp_path / "state")
    with je.layout("in_turn" if layout == "side_by_side" else "side_by_side"):
        interrupted(call, notes=1)
    paused, resumed = je.load(tmp_path / "state"), call()
    assert je.Status.RUNNING in paused.status
    reached = paused.history.evals > 0
    assert_same_bits(row(resumed.history.fun, paused.run)[reached], paused.history.fun[reached])
    assert resumed.evals.tolist() == [longer(kind)] * 3
    assert np.median(resumed.history.fun[:, -1]) < 0.8 * np.median(resumed.history.fun[:, 0])


def test_a_checkpoint_of_release_0_2_resumes(kind, tmp_path):
    if kind is je.Restarts:
        pytest.skip("it came later")
    call = functools.partial(of_algorithm, kind)
    resumed, unbroken = assert_resumes_saved(kind.__name__, call, tmp_path)
    assert_same_bits(np.asarray(resumed.evals), unbroken.evals)
    assert np.all(resumed.history.fun[:, -1] < resumed.history.fun[:, 0])


def test_it_lowers_for_accelerators_without_callbacks(kind):
    program = jax.jit(lambda key: search(kind, key=key).fun)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert "python_gpu_callback" not in text
    assert "xla_cpu_small_call" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_whole_search_is_one_kernel_on_cpu(kind):
    """An operation that XLA cannot put in a kernel would make the search several times slower."""
    assert je.fast.why_not_one_kernel(lambda: search(kind)) == []


@pytest.mark.alternating
def test_3_and_4_every_computed_point_is_counted_and_inside(kind, layout, quick_compile):
    """With three individuals and one variable, the smallest search."""
    seen = []

    def spy(x, shift, which):
        record = lambda points: seen.append(np.array(points).ravel()) or points  # noqa: E731
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        probe = jax.lax.stop_gradient(x)
        echo = jax.pure_callback(record, shape, probe, vmap_method="expand_dims")
        return objective_for(kind)(x + (echo - probe), shift, which)

    which = (BOWL, HALF_INF, SLOPE, ALL_NAN, CONSTANT, PIT)
    smallest = {"space": je.Box([-0.5], [1.0]), "algorithm": small(kind, 3)}
    assert np.all(search(kind, which, fun=spy, max_evals=20, **smallest).evals == 20)
    seen.clear()
    result = search(kind, which, fun=spy, max_evals=403, **smallest)
    points = np.concatenate(seen)
    # Side by side, the slots of runs that have ended are computed too, and belong to no run.
    uncounted = len(points) - np.sum(result.evals + result.padding)
    assert uncounted == 0 if layout == "in_turn" else uncounted >= 0
    assert np.all((points >= -0.5) & (points <= 1))
    assert np.all(result.evals <= 403)


def without_gradients(kind):
    return small(kind, **WITHOUT_GRADIENTS.get(kind, {}))


@pytest.mark.alternating("host")
def test_3_a_host_objective_sees_only_counted_points_and_finds_the_same(kind, layout):
    seen, objective = [], jax.jit(objective_for(kind))

    def on_host(x, shift, which):
        seen.append(x)
        return objective(x, shift, which)

    call = {"which": (HALF_NAN,), "max_evals": 203, "algorithm": without_gradients(kind)}
    with unoptimised():
        result = search(kind, fun=je.host(on_host), **call)
    assert len(seen) == result.evals.sum()
    assert np.all((seen >= LOWER) & (seen <= UPPER))
    assert not result.padding.any()
    compiled = search(kind, **call)
    assert_same_bits(result.evals, compiled.evals)
    np.testing.assert_allclose(result.fun, compiled.fun, atol=1e-4)


@pytest.mark.alternating("host")
def test_ask_and_tell_resume_and_find_what_a_host_objective_does(
    kind, layout, tmp_path, quick_compile
):
    objective, algorithm = jax.jit(objective_for(kind)), without_gradients(kind)
    call = {"key": 3, "max_evals": 103, "history": 6}

    def resumed():
        return je.Optimizer(algorithm, je.Box(LOWER, UPPER), checkpoint=tmp_path / "state", **call)

    optimizer, told = resumed(), 0
    while not optimizer.done:
        values = np.array([objective(x, np.float32(0.75), np.int32(BOWL)) for x in optimizer.ask()])
        optimizer.tell(values)
        optimizer = resumed() if told == 0 else optimizer
        told += len(values)
    assert told == 103
    expected = search(kind, (BOWL,), fun=je.host(objective), algorithm=algorithm, **call)
    assert_same_bits(optimizer.result, row(expected, 0))


@pytest.mark.alternating("host")
def test_an_added_point_is_kept_and_the_search_goes_on(kind, layout, quick_compile):
    objective = jax.jit(jax.vmap(lambda x: objective_for(kind)(x, np.float32(0.75), BOWL)))
    optimizer = je.Optimizer(
        without_gradients(kind), je.Box(LOWER, UPPER), key=3, max_evals=103, history=6
    )
    good = np.float32([[0.75, 0.75, 1, 0.75]] if kind is not je.MCPC else optimizer.ask()[:1])
    optimizer.tell(objective(optimizer.ask()))
    optimizer.add(good, objective(good))
    while not optimizer.done:
        optimizer.tell(objective(optimizer.ask()))
    assert np.min(optimizer.result.fun) <= objective(good).min()
    assert optimizer.result.evals == 103


@pytest.mark.alternating
def test_ask_tell_in_a_scan_is_the_same_search(kind, layout):
    objective = functools.partial(objective_for(kind), shift=np.float32(0.75), which=HALF_NAN)
    own = je.AskTell(without_gradients(kind), je.Box(LOWER, UPPER), max_evals=103)
    # CHC counts differing bits, so even its last ones must round as they do in `search`.
    with contextlib.nullcontext() if kind is je.CHC else unoptimised():
        found = jax.jit(lambda key: own.result(by_scan(own, objective, key, 200)))(3)
    expected = search(kind, (HALF_NAN,), algorithm=without_gradients(kind), max_evals=103)
    assert (found.evals, found.status) == (103, je.Status.BUDGET_SPENT)
    np.testing.assert_allclose(found.x, expected.x[0], atol=1e-4)


@pytest.mark.parametrize("budget", [25, 26, 61, BUDGET])
def test_3_the_budget_is_spent_exactly_and_fun_belongs_to_x(kind, layout, budget):
    result = search(kind, max_evals=budget)
    assert result.evals.tolist() == [budget] * 3
    assert np.all(result.status == je.Status.BUDGET_SPENT)
    again = [objective_for(kind)(x, 0.75, BOWL) for x in result.x.reshape(-1, 4)]
    np.testing.assert_array_equal(np.reshape(again, result.fun.shape), result.fun)
    assert np.all(result.x[..., 2] == 1)


def test_5_bad_values_lose_and_leave_other_runs_alone(kind, layout):
    which = (BOWL, ALL_NAN, BOWL, HALF_INF, HALF_NAN, ALL_INF, CONSTANT, PIT)
    result = search(kind, which)
    assert np.flatnonzero(result.status == je.Status.NO_FINITE_VALUE).tolist() == [1, 5]
    assert_same_bits(row(result, [0, 2]), row(search(kind), [0, 2]))
    assert np.all(np.isfinite(result.fun[3:5]))
    assert np.all(result.x[3:5, ..., 0] >= 0)
    assert np.min(result.fun[7]) == -np.inf
    assert np.all(np.isfinite(result.x))
    assert_same_bits(result, search(kind, which))


@pytest.mark.alternating
def test_5_no_nan_enters_the_state(kind, layout):
    states, note = [], RunTable.note

    def keeping_states(table, rows, result, records):
        running = np.flatnonzero(result.status == je.Status.RUNNING)
        states.append(row(by_path(records.run.state), running))
        note(table, rows, result, records)

    # Side by side the states are at hand anyway, and keeping them would be another program.
    keeps = mock.PropertyMock(return_value=layout == "in_turn")
    with (
        mock.patch.object(RunTable, "keeps_states", keeps, create=True),
        mock.patch.object(RunTable, "note", keeping_states),
        mock.patch.object(job, "SLICE_SECONDS", 1e-9),
    ):
        search(kind, (HALF_INF, ALL_INF, CONSTANT, SLOPE, PIT), max_evals=longer(kind))
        search(kind, space=je.Box(np.ones(4), np.ones(4)))  # all individuals identical
    assert any(leaf.size for leaf in jax.tree.leaves(states))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))


def test_6_other_values_compile_nothing(kind, layout):
    search(kind)
    with counting_compiles() as compiles:
        search(
            kind,
            (SLOPE,) * 20,
            space=je.Box(-1, [1, 2, 3, 4]),
            algorithm=with_rates(small(kind), nudged),
            key=np.uint32([1, 2]),
            max_evals=777,
            args=(np.float32(0.1),),
        )
    assert compiles() == 0


def test_8_every_setting_refuses_nonsense_by_name(kind):
    for field in dataclasses.fields(kind):
        for value in ("nonsense", -3, float("nan")):
            with pytest.raises((ValueError, TypeError), match=f"{field.name}.*{value}"):
                kind(**{field.name: value})
    with pytest.raises(dataclasses.FrozenInstanceError):
        kind().population = 7
    with counting_compiles() as compiles, pytest.raises(ValueError, match=r"max_evals=24.*25"):
        search(kind, max_evals=24)
    assert compiles() == 0


@pytest.mark.alternating
def test_constraints_integers_pytrees_x0_and_maximising_work_together(kind, layout, quick_compile):
    """Feasible comes first, then the least violation. Runs need x[0] >= 2, 1 or, in vain, 9."""

    def limit(x, least):
        return jnp.stack([least - x["a"][0], -1.0])

    def fun(x, least):
        return -objective_for(kind)(jnp.append(x["a"], x["b"]), 0.75, BOWL)

    def split(x):
        return {"a": x[:3], "b": x[3]}

    space = je.Box(split(LOWER), split(UPPER), integer=split([False, True, True, False]))
    call = {"key": 3, "algorithm": small(kind), "runs": 3, "run_args": (np.float32([2, 1, 9]),)}
    call |= {"constraints": limit, "x0": split([1.0, 1.0, 1.0, 0.75]), "history": 6}
    result = je.maximize(fun, space, max_evals=6000, **call)
    assert result.status.tolist() == [je.Status.BUDGET_SPENT] * 2 + [je.Status.INFEASIBLE]
    x = np.concatenate([result.x["a"], result.x["b"][..., None]], axis=-1)
    values, violation = np.asarray(result.fun), np.asarray(result.violation)
    if kind.several_objectives:
        x, values, violation = x[:, 0], values[:, 0, 0], violation[:, 0]
    assert np.all(x[:2, 0] >= [2, 1])
    np.testing.assert_allclose(x[[0, 2], 0], [2, 3], atol=0.1)
    np.testing.assert_array_equal(values, -abs(x - 0.75).max(axis=1))
    np.testing.assert_array_equal(violation, [0, 0, 9 - x[2, 0]])
    assert np.all(x[:, 1] % 1 == 0)
    first_population = je.maximize(fun, space, max_evals=25, **call)
    assert np.max(first_population.fun[1]) == pytest.approx(-0.25, abs=1e-5)  # x0 is the optimum


def test_bits_work_or_the_refusal_names_an_algorithm_that_takes_them(kind):
    fun = (lambda x: x[:2]) if kind.several_objectives else jnp.sum
    call = functools.partial(
        je.minimize, fun, je.Bits(9), key=0, max_evals=99, algorithm=small(kind)
    )
    if kind in (je.GA, je.MCPC, je.Annealing, je.Restarts) or kind.several_objectives:
        assert jax.eval_shape(call).x.shape[-1] == 9
    else:
        with pytest.raises(TypeError, match=r"use (GA or MCPC|it alone)"):
            call()
