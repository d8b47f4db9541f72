"""A compiled program and a checkpoint serve only the problem that they were made for."""

import dataclasses
import functools
import logging
import os
import shutil
import sys
import threading
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevo as je
from tests import saved_searches_0_2 as saved
from tests.helpers import RELEASE_0_2, assert_same_bits, counting_compiles, python

BOX, GA = je.Box(-5, 5, shape=2), je.GA(population=20)
search = partial(je.minimize, space=BOX, key=0, max_evals=1000, algorithm=GA)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum(-1)


def test_a_callback_reads_its_variables_as_they_are_now():
    def sweep(centres):
        for centre in centres:
            simulate = lambda x: np.float32((np.asarray(x) - centre) ** 2)  # noqa: B023, E731
            fun = lambda x: jax.pure_callback(simulate, x, x, vmap_method="expand_dims")  # noqa: B023, E731
            assert search(fun, space=je.Box(-5, 5)).x == pytest.approx(centre, abs=0.05)

    sweep([1.0, 3.0])
    sweep([1.0])


def test_an_optimisers_schedule_is_read_anew_from_wherever_it_looks(monkeypatch):
    def moved(rate):
        monkeypatch.setenv("RATE", str(rate))
        return search(bowl, space=far, algorithm=algorithm, x0=[4.0, 4.0], max_evals=40).x - 4

    far = je.Box(-9, 9, shape=2, init=(8, 9))
    schedule = lambda step: float(os.environ["RATE"])  # noqa: E731
    algorithm = je.OpenES(population=4, sigma=1e-3, optimizer=optax.adam(schedule))
    np.testing.assert_allclose(moved(0.1), 2 * moved(0.05), rtol=0.1)
    with counting_compiles() as compiles:
        moved(0.1)
    assert compiles() == 0


@dataclasses.dataclass
class Settings:
    centre: float


class Slotted:
    __slots__ = ("centre", "lock")

    def __init__(self, centre):
        self.centre, self.lock = centre, threading.Lock()

    def loss(self, x):
        return bowl(x, self.centre)


def with_settings(x, settings):
    return bowl(x, settings.centre)


def creeping(step):
    return lambda key, x, space, rate: x + step


def through_a_callback(centre):
    def simulate(x):
        return np.float32(np.minimum(bowl(np.asarray(x), centre), 1))

    return lambda x: jax.pure_callback(simulate, x[0], x, vmap_method="expand_dims")


#: By what changes: the arguments of a call for some number, and a part of the refusal.
CHANGES = {
    "a constraint that most points meet": (
        lambda a: {"fun": bowl, "constraints": lambda x: (a / 10) ** 2 - bowl(x)},
        "another set of constraints",
    ),
    "an equality": (lambda a: {"fun": bowl, "equalities": lambda x: x[0] - a}, "of constraints"),
    "the objective near its optimum": (
        lambda a: {"fun": lambda x: jnp.where(bowl(x) < 0.01, a / 1000, bowl(x))},
        "another objective: a best point's fun was",
    ),
    "a number that no known point shows": (
        lambda a: {"fun": lambda x: jnp.where(bowl(x, -4.0) < 1e-6, -a, bowl(x))},
        "other numbers in fun.a",
    ),
    "a callback": (lambda a: {"fun": through_a_callback(a)}, "another objective"),
    "a JAX function beside a host one": (
        lambda a: {"fun": je.host(bowl), "constraints": lambda x: jnp.sum(x) - 9 * a},
        "another set of constraints",
    ),
    "what a host function closes over": (
        lambda a: {"fun": je.host(lambda x: bowl(x, a))},
        "another objective.*fun.a changed",
    ),
    "a host constraint": (
        lambda a: {"fun": bowl, "constraints": je.host(lambda x: a - x[0])},
        "another set of constraints",
    ),
    "a host method's object": (lambda a: {"fun": je.host(Slotted(a).loss)}, "centre changed"),
    "a dataclass in args": (
        lambda a: {"fun": je.host(with_settings), "args": (Settings(a),)},
        r"another args\[0\].centre",
    ),
    "an object in run_args": (
        lambda a: {"fun": je.host(with_settings), "run_args": (np.array([Slotted(a)]),)},
        r"another run_args\[0\]\[0\].centre",
    ),
    "an option that is not the best": (
        lambda a: {
            "fun": je.host(lambda option: option.centre),
            "space": je.Choice([Settings(0.0), Settings(a)]),
        },
        r"another options\[1\].centre",
    ),
    "an optimiser's rate": (
        lambda a: {"fun": bowl, "algorithm": je.PGPE(population=8, optimizer=optax.sgd(a))},
        "another algorithm.optimizer",
    ),
    "an operator's variable": (
        lambda a: {"fun": bowl, "algorithm": je.GA(population=20, mutation=creeping(a))},
        "another algorithm.mutation.step",
    ),
}


@pytest.mark.alternating
@pytest.mark.parametrize("name", CHANGES)
def test_a_checkpoint_names_the_change_that_it_refuses(name, layout, tmp_path):
    (call, message), path = CHANGES[name], tmp_path / "state"
    first, before = search(**call(1.0), checkpoint=path), path.read_bytes()
    with pytest.raises(
        ValueError, match=f"checkpoint .*state.* was made with .*{message}"
    ) as error:
        search(**call(3.0), checkpoint=path)
    assert path.read_bytes() == before
    assert not hasattr(error.value, "result")
    with warnings.catch_warnings(action="error"):
        assert search(**call(1.0), checkpoint=path).fun == first.fun


def test_so_does_a_study_an_optimizer_and_a_file_of_release_0_2(tmp_path):
    def study(radius):
        limit = lambda x: radius**2 - bowl(x)  # noqa: E731
        problem = je.problems.Problem(name="p", fun=bowl, space=BOX, constraints=limit)
        je.studies.run(GA, problem, key=0, runs=1, max_evals=1000, checkpoint=tmp_path / "a")

    def optimizer(centre):
        je.Optimizer(GA, je.Choice([Settings(centre), None]), key=0, checkpoint=tmp_path / "b")

    for call in study, optimizer:
        call(0.3)
        with pytest.raises(ValueError, match=r"checkpoint .* was made with another"):
            call(0.1)
    path = shutil.copy(RELEASE_0_2 / "host.paused.jaxevo", tmp_path)
    with pytest.raises(ValueError, match="another set of constraints"):
        saved.of_feature("host", path, constraints=lambda x, _: 9 - x[0])


def test_another_name_or_version_of_jax_resumes_in_silence(tmp_path, monkeypatch):
    def renamed(point):
        return jnp.sum((point - 1.0) ** 2, axis=-1)

    first = search(bowl, checkpoint=tmp_path / "a")
    with warnings.catch_warnings(action="error"):
        assert_same_bits(search(renamed, checkpoint=tmp_path / "a"), first)
        monkeypatch.setattr(jax, "__version__", "9.9")
        assert_same_bits(search(bowl, checkpoint=tmp_path / "a"), first)


def test_other_code_with_the_same_values_resumes_with_a_word_and_only_once(tmp_path):
    def cliff(square):  # whose best point lies right on the edge
        return lambda x: jnp.where(square(x - 1).sum() < 1, 1e6, square(x - 1).sum())

    call = partial(search, checkpoint=tmp_path / "a", runs=8)
    call(cliff(lambda a: a**2), max_evals=20_000)
    with pytest.warns(RuntimeWarning, match="fun.* changed since checkpoint"):
        call(cliff(lambda a: a * a), max_evals=20_020)
    with warnings.catch_warnings(action="error"):
        assert np.all(call(cliff(lambda a: a * a), max_evals=20_040).evals == 20_040)


@pytest.mark.parametrize("is_random", [False, True])
def test_an_edited_host_function_is_asked_again_at_its_best_point(is_random, tmp_path):
    def simulator(is_mended):
        def fun(x):
            calls.append(x)
            return bowl(x) + is_random * len(calls) if is_mended or len(calls) < 50 else None

        return je.host(fun)

    calls, call = [], partial(search, max_evals=100, checkpoint=tmp_path / "a")
    with pytest.raises(TypeError) as error:
        call(simulator(False))
    with pytest.warns(RuntimeWarning, match="fun.is_mended changed"):
        assert call(simulator(True)).evals == 100
    np.testing.assert_array_equal(calls[50], error.value.result.x)
    assert len(calls) == 102 + is_random


def test_what_a_function_changes_as_it_runs_is_no_part_of_the_problem(tmp_path):
    @dataclasses.dataclass
    class Plant:
        centre: float
        log: logging.Logger = dataclasses.field(default=logging.getLogger("plant"))
        cache: dict = dataclasses.field(default_factory=dict)
        calls: int = 0

    @functools.cache
    def slow(*x):
        return bowl(np.array(x))

    def fun(x, plant):
        plant.calls += 1
        return plant.cache.setdefault(x.tobytes(), plant.centre + slow(*x))

    call, plant = partial(search, je.host(fun), checkpoint=tmp_path / "a"), Plant(1.0)
    with warnings.catch_warnings(action="error"):
        for budget, own in (40, plant), (80, plant), (120, Plant(1.0)):
            call(args=(own,), max_evals=budget)
    assert (plant.calls, own.calls) == (80, 40)


SCRIPT = """
import sys, warnings, jax, jax.numpy as jnp, numpy as np, optax, jaxevo as je
warnings.simplefilter("error", RuntimeWarning)
jax.config.update("jax_disable_most_optimizations", True)
data, words = np.linspace(0, 1, 2000, dtype="f"), {"a", "b", "c"}
def fun(x): return jnp.sum(jax.nn.relu(jnp.sort(x)[0] - data)) + len(words)
call = dict(key=0, max_evals=8, algorithm=je.OpenES(population=4, optimizer=optax.adam(0.1)))
for name, each in ("a", fun), ("b", je.host(fun)):
    je.minimize(each, je.Box(0, 1, shape=2), checkpoint=FOLDER + name, **call)
"""


def test_another_process_knows_the_same_problem(tmp_path):
    for hash_seed in "1", "2":
        python(f"FOLDER = {str(tmp_path / 'file')!r}{SCRIPT}", PYTHONHASHSEED=hash_seed)
    assert len(list(tmp_path.iterdir())) == 2


@dataclasses.dataclass
class Bench:
    """Its `centre` is reached in several ways, each of which may be changed."""

    config: dict
    inputs: np.ndarray
    spots: set
    materials: tuple
    used: Settings
    folder: str
    log: list

    def loss(self, x):
        self.log.append([{"x": x, "at": (len(self.log), [0.0] * 9)} for _ in range(99)])
        self.inputs[:2] = x
        parts = self.config["model"]["deep"]["shift"], self.inputs[2], max(self.spots)[1]
        return bowl(x, sum(parts) + self.used.centre)


def bench(shift=0.0, constant=0.0, spot=0.0, material=0, folder="a"):
    config, materials = {"model": {"deep": {"shift": shift}}}, (Settings(0.0), Settings(2.0))
    inputs, spots = np.array([0, 0, constant]), {(0, 0.0), (1, spot)}
    return Bench(config, inputs, spots, materials, materials[material], folder, [])


@pytest.mark.parametrize("name", ["shift", "constant", "spot", "material"])
def test_a_change_is_seen_beside_a_long_log_in_a_refilled_array_a_set_or_an_alias(name, tmp_path):
    call = partial(
        search, je.host(lambda x, own: own.loss(x)), max_evals=100, checkpoint=tmp_path / "a"
    )
    for _ in range(2):
        with warnings.catch_warnings(action="error"):
            call(args=(bench(),))
    with pytest.raises(ValueError, match=r"checkpoint .* was made with .*args\[0\]"):
        call(args=(bench(**{name: 1}),))
    with pytest.warns(RuntimeWarning, match="folder changed"):
        call(args=(bench(folder="b"),))


def test_a_refusal_names_the_argument_that_changed(layout, tmp_path):
    def call(price, row):
        data = {"args": ({"demand": np.ones(2), "price": price},), "run_args": (np.float32(row),)}
        fun = lambda x, given, own: given["price"] * bowl(x, given["demand"] + own)  # noqa: E731
        return search(fun, runs=2, max_evals=100, checkpoint=tmp_path / "a", **data)

    first = call(1.0, [0, 1])
    with pytest.raises(ValueError, match=r"was made with another args\[0\]\['price'\]\."):
        call(2.0, [0, 1])
    with pytest.raises(ValueError, match=r"was made with another run_args\[0\]\."):
        call(1.0, [0, 2])
    assert_same_bits(call(1.0, [0, 1]).x, first.x)


def test_a_counter_in_args_is_scratch_too(tmp_path):
    def fun(x, counts):
        counts["calls"] += 1
        return bowl(x)

    counts = {"calls": 0}
    for budget in 40, 80:
        search(je.host(fun), args=(counts,), max_evals=budget, checkpoint=tmp_path / "a")
    assert counts["calls"] == 80


def test_a_list_that_becomes_an_array_and_a_module_imported_late(tmp_path, monkeypatch):
    class Fit:
        def loss(self, x):
            import late_helper

            self.y = np.asarray(self.y)
            return bowl(x, self.y + late_helper.SHIFT)

    def call(y, shift):
        (tmp_path / "late_helper.py").write_text(f"SHIFT = {shift}")
        monkeypatch.delitem(sys.modules, "late_helper", raising=False)
        (fit := Fit()).y = [y, y]
        search(je.host(fit.loss), max_evals=40, checkpoint=tmp_path / "a")

    monkeypatch.syspath_prepend(tmp_path)
    with warnings.catch_warnings(action="error"):
        call(1.0, 0), call(1.0, 0)
    for change, name in ((3.0, 0), r"self.y\[0\]"), ((1.0, 0.5), "late_helper"):
        with pytest.raises(ValueError, match=f"another objective.*{name} changed"):
            call(*change)
