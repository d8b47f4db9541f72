"""Fits and their errors, against SciPy's and against linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxevo as je

TIMES = np.linspace(0, 6, 40)
BOX = {"height": (0, 50), "rate": (0, 10), "pace": (0.1, 12)}


def swing(t, height, pace, rate, xp=np):
    return height * xp.exp(-rate * t) * xp.cos(pace * t)


def misfit(p, measured, xp=jnp):
    return swing(TIMES.astype(p["rate"].dtype), **p, xp=xp) - measured


def box(**options):
    return je.Box(*({name: ends[i] for name, ends in BOX.items()} for i in (0, 1)), **options)


def swings(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 2, 0.1], [5, 9, 0.6], (count, 3))
    return truth, swing(TIMES, *truth.T[..., None]) + rng.normal(0, 0.1, (count, len(TIMES)))


def assert_like_curve_fit(result, truth, data, rtol):
    x, errors = (np.stack(jax.tree.leaves(each), 1) for each in (result.x, result.x_error))
    for run, (start, measured) in enumerate(zip(truth, data, strict=True)):
        best, covariance = curve_fit(swing, TIMES, measured, start, xtol=1e-14, ftol=1e-14)
        np.testing.assert_allclose(x[run], best, rtol)
        np.testing.assert_allclose(errors[run], np.diag(covariance) ** 0.5, 10 * rtol)
        units = np.outer(errors[run], errors[run])
        np.testing.assert_allclose(
            result.covariance[run] / units, covariance / units, atol=10 * rtol
        )
        least = np.sum((swing(TIMES, *best) - measured) ** 2)
        np.testing.assert_allclose(result.fun[run], least, rtol)


@pytest.mark.halved
@pytest.mark.parametrize(
    ("dtype", "which", "rtol"), [(np.float64, "in_turn", 1e-6), (np.float32, "side_by_side", 1e-3)]
)
def test_fits_from_bounds_alone_agree_with_scipy_from_the_truth(dtype, which, rtol, tmp_path):
    truth, data = swings(24)
    with je.layout(which), jax.enable_x64(dtype == np.float64):
        call = {"key": 0, "max_evals": 600, "runs": 24, "run_args": (data.astype(dtype),)}
        result = je.least_squares(misfit, box(log={"pace": True}), **call)
    result.save(tmp_path / "fit.jaxevo")
    result = je.load(tmp_path / "fit.jaxevo")
    assert_like_curve_fit(result, truth, data, rtol)
    assert (result.aux, result.covariance.dtype, result.evals.max()) == (None, dtype, 600)


@pytest.mark.alternating
@pytest.mark.parametrize("batched", [False, True])
def test_on_the_host_every_call_is_counted_kept_and_resumed(x64, layout, batched, tmp_path):
    (truth, data), seen = swings(2), []

    def residuals(p, measured):
        seen.extend(np.atleast_1d(p["pace"]))
        rows = misfit({name: np.asarray(a)[..., None] for name, a in p.items()}, measured, np)
        return rows, {"worst": np.abs(rows).max(axis=-1)}

    call = {"key": 0, "max_evals": 1200, "runs": 2, "run_args": (data,), "has_aux": True}
    call |= {"keep_points": True, "checkpoint": tmp_path / "fit.jaxevo"}
    host = je.host(residuals, batched=batched)
    paused = je.least_squares(
        host, box(), callback=lambda so_far: True, stop=je.Stop(seconds=1e-3), **call
    )
    result = jax.device_get(je.least_squares(host, box(), **call))
    assert np.isnan(paused.covariance).all()
    assert_like_curve_fit(result, truth, data, 1e-5)
    assert result.evals.tolist() == [1200] * 2
    assert set(result.points.x["pace"].ravel()) <= set(seen)
    assert 2400 <= len(seen) <= 2400 + 32  # a checkpoint asks for a few values of its own
    at_best = swing(TIMES, *(leaf[:, None] for leaf in jax.tree.leaves(result.x))) - data
    np.testing.assert_allclose(result.aux["worst"], np.abs(at_best).max(axis=1))


LINE = np.linspace(0, 1, 12)
POWERS = LINE[:, None] ** np.arange(4)
MEASURED = POWERS @ [1, 2, -1, 0] + np.random.default_rng(0).normal(0, 0.05, 12)


def linear_errors(design, measured):
    squares = np.linalg.lstsq(design, measured)[1][0]
    return np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / np.subtract(*design.shape))


def linear(p, design, measured):
    return jnp.where(jnp.isnan(measured), 0, design @ p - measured)


def linear_fit(design=POWERS, measured=MEASURED, lower=-99, upper=99, **options):
    space, call = je.Box(lower, upper, shape=4), {"key": 0, "max_evals": 300} | options
    return jax.device_get(je.least_squares(linear, space, args=(design, measured), **call))


def test_parameters_that_are_undetermined_held_or_fixed_get_no_false_precision(x64):
    of_three = linear_errors(POWERS[:, :3], MEASURED)
    twins = linear_fit(POWERS[:, [0, 1, 2, 2]] * [1, 1e6, 1, 3])
    np.testing.assert_allclose(twins.x_error, [of_three[0], of_three[1] / 1e6, np.inf, np.inf])
    assert np.isfinite(twins.covariance[:2, :2]).all() and np.isnan(twins.covariance[0, 2])
    at_the_end = linear_fit(POWERS[:, [0, 1, 2, 2]], upper=[99, 99, 99, -98.9])
    assert not np.isfinite(at_the_end.x_error[2:]).any()
    unused = linear_fit(POWERS * [1, 1, 1, 0])
    np.testing.assert_allclose(unused.x_error, [*of_three, np.inf])

    held = linear_fit(lower=[-99, -99, -99, 5])
    shifted = linear_errors(POWERS[:, :3], MEASURED - 5 * POWERS[:, 3])
    assert held.x[3] == 5
    np.testing.assert_allclose(held.x_error, [*shifted, np.nan])
    fixed = linear_fit(lower=[-99, -99, -99, 0], upper=[99, 99, 99, 0])
    np.testing.assert_allclose(fixed.x_error, [*of_three, 0])


def test_missing_data_count_for_nothing_and_bad_data_give_no_fit(x64):
    is_there = np.arange(12) % 3 > 0
    gaps = linear_fit(measured=np.where(is_there, MEASURED, np.nan))
    np.testing.assert_allclose(gaps.x_error, linear_errors(POWERS[is_there], MEASURED[is_there]))
    few = linear_fit(measured=np.where(np.arange(12) % 3 == 0, MEASURED, np.nan))
    assert np.isinf(few.x_error).all()
    bad = linear_fit(POWERS * np.nan)
    assert bad.status == je.Status.NO_FINITE_VALUE and np.isnan(bad.x_error).all()


@pytest.mark.alternating
def test_with_an_equality_the_errors_are_those_of_the_model_that_builds_it_in(x64, layout):
    call = {"equalities": lambda p, *_: p[2] - p[3], "equality_tolerance": 1e-9}
    tied = linear_fit(algorithm=je.SQP(), **call)
    built_in = linear_errors(np.c_[POWERS[:, :2], POWERS[:, 2:].sum(axis=1)], MEASURED)
    np.testing.assert_allclose(tied.x_error, built_in[[0, 1, 2, 2]], 1e-5)


@pytest.mark.alternating
def test_under_jit_with_a_choice_complex_residuals_and_no_derivative(layout):
    def residuals(p, measured):
        on_host = lambda a: jax.pure_callback(np.asarray, a, a, vmap_method="expand_dims")  # noqa: E731
        return {"both": on_host(p["gain"]) * LINE ** p["power"] * (1 + 1j) - measured}

    space = je.Mixed({"gain": je.Box(0, 9), "power": je.Choice([1, 2, 3])})
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 12))
    fit = lambda y: je.least_squares(residuals, space, args=(y,), key=0, max_evals=900)  # noqa: E731
    result = jax.jit(fit)([1, 1j] @ (3 * LINE**2 + noise))
    true = linear_errors(np.tile(LINE**2, 2)[:, None], (3 * LINE**2 + noise).ravel())
    np.testing.assert_allclose(jax.tree.leaves(result.x_error), [*true, np.nan], 1e-2)


def test_noisy_residuals_get_errors_from_one_key():
    noisy = je.noisy(lambda p, key: p[0] * LINE - 2 * LINE + 0.1 * jax.random.normal(key, (12,)))
    result = je.least_squares(noisy, je.Box(0, 9, shape=1), key=0, max_evals=3000)
    np.testing.assert_allclose(result.x, 2, atol=0.1)
    np.testing.assert_allclose(result.x_error, np.sqrt(result.fun / 11 / (LINE @ LINE)), 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residuals": 3}, "residuals=3 must be a function"),
        ({"residuals": lambda p: (p, "note")}, "must return numbers"),
        ({"residuals": lambda p: p[:0]}, "must return numbers"),
        ({"residuals": je.host(lambda p: (p, "note"))}, "must return numbers"),
        ({"space": je.Bits(4)}, "0 real variables"),
        ({"space": je.Box(0, 1, shape=5000)}, "5,000 real variables"),
        ({"residuals": je.host(np.sin), "max_evals": 5}, "max_evals=5"),
        ({"has_aux": True}, "must return a pair"),
        ({"algorithm": je.NSGA2()}, "NSGA2 needs"),
    ],
)
def test_bad_input_is_named(changes, message):
    call = {"residuals": jnp.sin, "space": je.Box(0, 1, shape=2), "key": 0, "max_evals": 200}
    with pytest.raises((TypeError, ValueError), match=message):
        je.least_squares(**call | changes)


def test_an_inequality_counts_only_when_active_and_then_gives_no_error_of_zero(x64):
    def fit(most):
        limits = {"constraints": lambda p, *_: p[0] - most, "equalities": lambda p, *_: p[3]}
        return linear_fit(algorithm=je.SQP(), measured=MEASURED * 1e-4, **limits)

    free, held = fit(np.float64(2e-4)), fit(np.float64(5e-5))
    of_three = linear_errors(POWERS[:, :3], MEASURED * 1e-4)
    np.testing.assert_allclose(free.x_error[:3], of_three, 0.1)
    assert np.isnan(held.x_error).tolist() == [True, False, False, True]


def line(wavelengths, height, place):
    return height * np.exp(-0.5 * ((wavelengths - place) / 0.3) ** 2)


@pytest.mark.halved
@pytest.mark.parametrize("failures", [0, 40])
def test_a_narrow_line_on_the_host_in_float32_also_after_many_failures(failures):
    wavelengths, calls = np.linspace(654, 659, 60), []
    measured = line(wavelengths, 2, 656.3) + np.random.default_rng(0).normal(0, 0.05, 60)

    def residuals(p):
        calls.append(p)
        return np.nan if len(calls) <= failures else line(wavelengths, *p) - measured

    space = je.Box(0, [9, 1000], init=([1, 655], [3, 658]))
    result = je.least_squares(je.host(residuals), space, key=0, max_evals=400)
    best, covariance = curve_fit(line, wavelengths, measured, [2, 656.3])
    assert np.all(np.abs(result.x - best) < 0.1 * result.x_error)
    np.testing.assert_allclose(result.x_error, np.diag(covariance) ** 0.5, 0.01)
    assert result.evals == len(calls) == 400


def test_an_error_in_the_last_calls_loses_no_fit():
    def residuals(p):
        if next(calls) == 398:
            raise ZeroDivisionError
        return np.arange(60) * (p[0] - 2) + (p[1] - 656)

    calls, space = iter(range(400)), je.Box(0, [9, 1000], init=([1, 655], [3, 658]))
    with pytest.raises(ZeroDivisionError) as raised:
        je.least_squares(je.host(residuals), space, key=0, max_evals=400)
    np.testing.assert_allclose(raised.value.result.x, [2, 656], 1e-4)
    assert raised.value.result.aux is None


def test_a_slope_that_the_formula_leaves_undefined_and_a_wrapped_algorithm():
    stretched = lambda t, tau, beta, xp=np: xp.exp(-((t / tau) ** beta))  # noqa: E731
    measured = stretched(TIMES, 2, 0.6) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    call = {"key": 0, "max_evals": 300, "algorithm": je.Restarts(algorithm=je.SQP())}
    residuals = lambda p: stretched(TIMES, *p, xp=jnp) - measured  # noqa: E731
    result = je.least_squares(residuals, je.Box(0.1, 5, shape=2), **call)
    covariance = curve_fit(stretched, TIMES, measured, [2, 0.6])[1]
    np.testing.assert_allclose(result.x_error, np.diag(covariance) ** 0.5, 0.01)


@pytest.mark.parametrize("digits", [4, 6, 9])
def test_a_simulator_that_rounds_gives_no_false_precision(digits):
    def residuals(p):
        model = (p[0] + p[1] / 100) * np.exp(-LINE) * np.pi
        return np.array([float(f"{each:.{digits}g}") for each in model]) - 9 * MEASURED

    space = je.Box([-9, 500], [9, 1000])  # at 0, a step would be too short to show in the digits
    result = je.least_squares(je.host(residuals), space, key=0, max_evals=400)
    assert not np.any(result.x_error < np.array([9, 500]))


def test_a_dict_beside_the_residuals_is_questioned():
    call = {"key": 0, "max_evals": 99, "algorithm": je.GA(population=8)}
    with pytest.warns(UserWarning, match="has_aux=True"):
        jax.eval_shape(lambda: je.least_squares(lambda p: (p, {"sum": p}), je.Box(0, 1), **call))
