"""What several test files share."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevo as je
from jaxevo.engine.drivers import job
from jaxevo.engine.drivers.in_turn import tiles
from jaxevo.engine.storage.run_table import RunTable

LAYOUTS = "in_turn", "side_by_side"
RELEASE_0_2 = Path(__file__).parent / "format_2" / "0.2"

_compiles = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiles.append(event) if "backend_compile" in event else None
)


def compiled_so_far():
    return len(_compiles)


@contextlib.contextmanager
def counting_compiles():
    """Yields a function that gives the number of XLA compilations since the block began."""
    before = len(_compiles)
    yield lambda: len(_compiles) - before


def _older_code_generator():
    """JAX 0.10 still has one that compiles sooner. Its public switch is for a whole process."""
    if jax.__version_info__ >= (0, 11):
        return contextlib.nullcontext()
    from jax._src import compiler

    usual = compiler.get_compile_options

    def older(*args, **kwargs):
        options = usual(*args, **kwargs)
        if jax.config.read("jax_disable_most_optimizations"):  # a test may have turned it off
            switch = ("xla_cpu_use_fusion_emitters", False)
            options.env_option_overrides = [*options.env_option_overrides, switch]
        return options

    return mock.patch.object(compiler, "get_compile_options", older)


@contextlib.contextmanager
def unoptimised():
    """Compiles sooner. Not for long searches, nor where rounding is the subject."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with _older_code_generator():
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def sphere(x):
    return jnp.sum(x**2)


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def assert_same_bits(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path), strict=True)


def assert_follows(sample, cdf):
    """Kolmogorov-Smirnov, on seeded samples: a wrong distribution gives a far smaller p."""
    sample = np.ravel(sample).astype(float)
    assert sample.size >= 1000
    assert stats.kstest(sample, cdf).pvalue > 1e-4


def assert_share(flags, expected):
    """The share of True is `expected`, within four standard errors."""
    error = np.sqrt(expected * (1 - expected) / np.size(flags))
    assert np.mean(np.asarray(flags)) == pytest.approx(expected, abs=4 * error + 1e-12)


def assert_counts(indices, weights):
    """Each index turns up in proportion to its weight."""
    weights = np.asarray(weights, float) / np.sum(weights)
    counts = np.bincount(np.ravel(indices), minlength=len(weights))
    assert not counts[weights == 0].any()
    expected = weights[weights > 0] * counts.sum()
    assert stats.chisquare(counts[weights > 0], expected).pvalue > 1e-4


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def interrupted(call, notes=2, may_end=False):
    """Make `call` with short time slices, and press Ctrl-C after some of them."""
    note, made = RunTable.note, itertools.count(1)

    def note_and_interrupt(*args):
        note(*args)
        if next(made) >= notes:
            raise KeyboardInterrupt

    with (
        mock.patch.object(RunTable, "note", note_and_interrupt),
        mock.patch.object(job, "SLICE_SECONDS", 1e-9),
        (contextlib.suppress if may_end else pytest.raises)(KeyboardInterrupt),
    ):
        call()


def assert_resumes_saved(name, call, folder, files=RELEASE_0_2):
    """`call(checkpoint)` keeps what `files` hold, and ends. Gives that, and the saved end."""
    path = shutil.copy(files / f"{name}.paused.jaxevo", folder)
    paused, unbroken = je.load(path), je.load(files / f"{name}.result.jaxevo")
    assert je.Status.RUNNING in paused.status
    resumed, reached = call(path), paused.history.evals > 0
    assert_same_bits(row(resumed.history.fun, paused.run)[reached], paused.history.fun[reached])
    assert (resumed.algorithm, resumed.fun.shape) == (unbroken.algorithm, unbroken.fun.shape)
    assert_same_bits(np.asarray(resumed.status), unbroken.status)
    assert np.all((resumed.evals > paused.evals) == (paused.status == je.Status.RUNNING))
    return resumed, unbroken


def programs_in_turn(monkeypatch):
    """A list that gets the programs of each later call."""
    used, find = [], tiles._programs
    monkeypatch.setattr(tiles, "_programs", lambda *form: used.append(find(*form)) or used[-1])
    return used


def by_scan(search, fun, key, steps):
    """The state of an `AskTell` after some `steps`."""

    def step(state, _):
        x, _, state = search.ask(state)
        return search.tell(state, jax.vmap(fun)(x)), None

    x = search.first(key)
    return jax.lax.scan(step, search.init(key, x, jax.vmap(fun)(x)), length=steps)[0]


def thorough(*values):
    """Parameters that only `--thorough` runs."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


def counting_rows(function):
    """`function`, made costly by a call to the host; and a list that holds its count of points."""
    rows = [0]

    def on_host(x):
        rows[0] += x.size // x.shape[-1]
        return np.zeros_like(x)

    def counted(x):
        probe, shape = jax.lax.stop_gradient(x), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return function(x + jax.pure_callback(on_host, shape, probe, vmap_method="broadcast_all"))

    return counted, rows
