"""Optax's optimisers see the user's pytree, and its schedules set the deviation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxevo as je
from jaxevo.engine.plan.origin import Origin
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.run.steps import with_blank_values
from tests.helpers import assert_same_bits, interrupted, thorough

pytestmark = pytest.mark.usefixtures("quick_compile")

START = {"b": np.float32([1, -2]), "w": np.float32([[1, 2, 3], [-1, 0.5, 2]])}
SPACE = je.Box(-np.inf, np.inf, shape=START, init=(-1, 1))
IS_MATRIX = functools.partial(jax.tree.map, lambda leaf: leaf.ndim > 1)
OPTIMIZERS = {
    "mask": optax.adamw(0.05, weight_decay=0.5, mask=IS_MATRIX),
    "labels": optax.multi_transform(
        {"slow": optax.sgd(0.1, momentum=0.9), "fast": optax.lamb(0.1)}, {"b": "slow", "w": "fast"}
    ),
    "factored": optax.adafactor(0.1, min_dim_size_to_factor=2),
    "keyed": optax.chain(optax.add_noise(0.01, 0.5, key=0), optax.lars(0.5)),
}
FROZEN = optax.multi_transform({0: optax.set_to_zero(), 1: optax.sgd(0.25)}, {"b": 0, "w": 1})


def loss(point):
    return jnp.sum((point["w"] - 0.3) ** 2) + 3 * jnp.sum(point["b"] ** 2)


def begun(algorithm, space=SPACE):
    search = je.AskTell(algorithm, space)
    x = jax.tree.map(lambda rows, own: rows.at[0].set(own), search.first(0), START)
    return search, search.init(0, x, jax.vmap(loss)(x))


def assert_close(first, second):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=2e-5), first, second)


def estimate(x, mean, sigma):
    """The gradient of the mean rank."""
    values = ((x["w"] - 0.3) ** 2).sum((1, 2)) + 3 * (x["b"] ** 2).sum(1)
    rank = (stats.rankdata(values) - 1) / (len(values) - 1) - 0.5
    slopes = {name: np.tensordot(rank, x[name] - mean[name], 1) for name in x}
    return {name: np.float32(slope / len(values) / sigma**2) for name, slope in slopes.items()}


@pytest.mark.alternating
@pytest.mark.parametrize("name", ["mask", "labels", *thorough("factored", "keyed")])
def test_the_mean_moves_as_optax_moves_the_pytree_under_a_schedule(name, layout):
    optimizer, sigmas = OPTIMIZERS[name], np.linspace(0.4, 0.1, 4)
    settings = {"population": 8, "sigma": optax.linear_schedule(0.4, 0.1, 3)}
    kind = functools.partial(je.PGPE, sigma_rate=0) if name == "labels" else je.OpenES
    search, state = begun(kind(optimizer=optimizer, **settings))
    mean, memory = START, optimizer.init(jax.tree.map(jnp.asarray, START))
    update = jax.jit(optimizer.update)
    for sigma in sigmas:
        x, _, state = search.ask(state)
        state = search.tell(state, jax.vmap(loss)(x))
        move, memory = update(estimate(jax.device_get(x), mean, sigma), memory, mean)
        mean = jax.device_get(optax.apply_updates(mean, move))
        assert_close(search.centre(state), mean)


@pytest.mark.thorough
def test_a_schedule_is_the_deviation_and_the_default_steps_shrink_with_it():
    def asked(**settings):
        search, state = begun(je.OpenES(population=8, learning_rate=0.1, **settings))
        for _ in range(4):
            state = search.tell(state, jax.vmap(loss)(search.ask(state)[0]))
        return search.ask(state)[0]

    assert_close(asked(sigma=optax.exponential_decay(0.3, 1, 0.5)), asked(sigma=0.3, decay=0.5))


@pytest.mark.alternating
@pytest.mark.parametrize("optimizer", [FROZEN], ids=["frozen"])
def test_a_local_search_inside_another_algorithm_keeps_a_frozen_leaf(optimizer, layout):
    polish = je.ops.GradientSearch(optimizer=optimizer)
    algorithm = je.Polished(algorithm=je.GA(population=2), local_search=polish, evals=6)
    result = je.minimize(loss, SPACE, algorithm=algorithm, key=0, x0=[START] * 2, max_evals=8)
    assert_close(result.x, {"b": START["b"], "w": 0.3 + (START["w"] - 0.3) / 2**5})


@pytest.mark.thorough
def test_boxes_in_a_mixed_space_are_a_pytree_too():
    parts = {k: je.Box(-np.inf, np.inf, shape=a.shape, init=(-1, 1)) for k, a in START.items()}
    search, state = begun(je.OpenES(population=8, sigma=0.3, optimizer=FROZEN), je.Mixed(parts))
    x = jax.device_get(search.ask(state)[0])
    expected = {"b": START["b"], "w": START["w"] - 0.25 * estimate(x, START, 0.3)["w"]}
    assert_close(search.centre(search.tell(state, jax.vmap(loss)(x))), expected)


def test_one_that_was_written_for_the_flat_vector_still_gets_it():
    each = optax.chain(optax.sgd(0.1), optax.scale(np.float32([0, 0, 0, 0, 0, 1, 1, 1])))
    with pytest.warns(UserWarning, match="all 8 variables as one vector"):
        search, state = begun(je.OpenES(population=8, sigma=0.3, optimizer=each))
    mean = search.centre(search.tell(state, jax.vmap(loss)(search.ask(state)[0])))
    assert (mean["w"] != START["w"]).tolist() == [[False] * 3, [True] * 3]


def test_a_search_that_began_in_format_2_keeps_the_state_of_a_flat_optimiser():
    optimizer, call = OPTIMIZERS["factored"], {"target": None, "x0": None, "maximize": False}
    call |= {"algorithm": je.OpenES(optimizer=optimizer), "key": 0, "max_evals": 99, "history": 0}
    flat = jax.tree.map(jnp.shape, jax.eval_shape(optimizer.init, np.zeros(8, np.float32)))
    for version in 2, 3:
        task = Setup(space=SPACE, origin=Origin("OpenES", 99, None, version), **call).task()
        memory = jax.eval_shape(with_blank_values, task).run.state.memory
        assert (jax.tree.map(jnp.shape, memory) == flat) == (version == 2)


def test_a_mask_of_another_structure_is_refused():
    optimizer = optax.adamw(0.1, mask={"weights": True, "b": False})
    with pytest.raises(ValueError, match=r"(?s)optimizer fails on a point.*'b': \*, 'w': \*"):
        je.AskTell(je.OpenES(optimizer=optimizer), SPACE)


@pytest.mark.parametrize(
    ("settings", "error", "text"),
    [
        ({"sigma": optax.linear_schedule}, TypeError, "function of the generation"),
        ({"sigma": lambda step: 0.1 if step < 9 else 0.01}, TypeError, "JAX can trace"),
        ({"sigma": lambda step: jnp.ones(3)}, TypeError, "one number"),
        ({"sigma": optax.constant_schedule(-0.1)}, ValueError, r"sigma\(0\)=-0.1"),
        ({"sigma": optax.constant_schedule(0.1), "decay": 0.9}, ValueError, "into the schedule"),
    ],
)
def test_a_bad_schedule_is_refused(settings, error, text):
    with pytest.raises(error, match=text):
        je.OpenES(**settings)


@pytest.mark.thorough
def test_a_checkpoint_resumes_with_its_schedule_and_no_other(tmp_path):
    def search(path=None, last=-0.1):
        sigma = optax.linear_schedule(0.3, last, 100)
        algorithm = je.OpenES(population=8, sigma=sigma, optimizer=OPTIMIZERS["labels"])
        return je.minimize(loss, SPACE, algorithm=algorithm, key=0, max_evals=808, checkpoint=path)

    interrupted(functools.partial(search, path := tmp_path / "a.jaxevo"))
    assert je.load(path).status == je.Status.RUNNING
    with pytest.raises(ValueError, match=r"was made with.*sigma"):
        search(path, last=0.1)
    assert_same_bits(search(path), whole := search())
    expected = np.maximum(0.3 - 0.004 * (whole.history.evals // 8 - 1), 0)
    np.testing.assert_allclose(whole.history.diagnostics["sigma"], expected, atol=1e-6)
