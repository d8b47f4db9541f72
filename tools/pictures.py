"""Draw the gallery and the tutorial's plot: python -m tools.pictures [--data FILE] [NAME ...]

Each picture comes from running its example. `fit_measurements` needs a FILE of measurements.
"""

import argparse
import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import jaxevo as je
from jaxevo.studies.drawing import band, finish, new_axes

ROOT = Path(__file__).parent.parent
Names = dict[str, Any]  # an example's globals, once it has run


def error_of(curve: Callable[[Any], Any], fit: je.Result) -> np.ndarray:
    """The standard error of each value of a fitted `curve`, from the parameters' covariance."""
    x, unravel = ravel_pytree(fit.x)
    slopes = jax.jacfwd(lambda x: curve(unravel(x)))(x)
    return np.sqrt(np.einsum("...i,ij,...j", slopes, fit.covariance, slopes))


def calibrate_ode(found: Names) -> Figure:
    axes, lines = new_axes("A predator-prey model, fitted", "time", "population"), {}
    time, best = found["STEP"] * np.arange(1, found["STEPS"] + 1), found["best"]
    fitted, error = found["trajectory"](best.x), 2 * error_of(found["trajectory"], best)
    for column, name in enumerate(["prey", "predators"]):
        (lines[name],) = axes.plot(time, np.exp(fitted[:, column]), linewidth=0.8)
        colour, ends = lines[name].get_color(), np.exp([fitted - error, fitted + error])
        axes.fill_between(time, *ends[..., column], color=colour, alpha=0.3, linewidth=0)
        axes.plot(time, np.exp(found["observed"][:, column]), ".", color=colour)
    return finish(axes, lines, "dots: simulated counts; bands: the fit, within two standard errors")


def fit_measurements(found: Names) -> Figure:
    (x, y), best = found["measurements"], found["best"]
    axes, grid = new_axes("A saturation curve, fitted", "x", "y"), np.linspace(0, x.max(), 200)
    fitted, error = found["curve"](best.x, grid), error_of(lambda b: found["curve"](b, grid), best)
    scatter = np.sqrt(best.fun / (len(x) - 2))
    lines = {"measured": axes.errorbar(x, y, scatter, fmt="o", capsize=3)}
    (lines["fitted"],) = axes.plot(grid, fitted)
    axes.fill_between(grid, fitted - error, fitted + error, color="C1", alpha=0.3, linewidth=0)
    return finish(
        axes, lines, "bars: the residual deviation; band: one standard error of the curve"
    )


def many_fits(found: Names) -> Figure:
    axes, lines = new_axes("Three of the 10,000 fits", "channel", "intensity"), {}
    for run in range(3):
        x, error = np.asarray(found["result"].x[run]), 2 * np.asarray(found["result"].x_error[run])
        fine = np.linspace(0, 1, 400)
        (line,) = axes.plot(fine, found["spectrum"](x, channels=fine), linewidth=0.8)
        axes.plot(found["CHANNELS"], found["spectra"][run], ".", color=line.get_color())
        axes.errorbar(x[1::2], x[::2], error[::2], error[1::2], "none", ecolor="0.1", capsize=3)
        lines[f"run {run}"] = line
    return finish(
        axes, lines, "dots: spectra; bars: each peak's height and place, two standard errors"
    )


def network_weights(found: Names) -> Figure:
    axes, lines = (
        new_axes("A classifier trained on its mistakes", "first input", "second input"),
        {},
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 200)] * 2), axis=-1)
    inside = found["predict"](found["result"].best().x, grid)
    axes.contourf(*np.moveaxis(grid, -1, 0), inside, levels=[0.5, 1.5], colors=["0.88"])
    for name, label in ("inside", True), ("outside", False):
        (lines[name],) = axes.plot(*found["points"][found["labels"] == label].T, "o", markersize=4)
    axes.set_aspect("equal")
    return finish(axes, lines, "dots: the true classes; grey: where the network says inside")


def own_hybrid(found: Names) -> Figure:
    axes = new_axes("A hybrid on Griewank's function", "generation", "best value so far")
    line = band(axes, np.arange(1, found["GENERATIONS"] + 1), np.asarray(found["curves"]), 1)
    axes.set_yscale("log")
    key = "line: the median of 1,000 seeds; dark band: 25-75%; light band: 5-95%"
    return finish(axes, {"self-adaptive SBX with XHC": line}, key)


def train_through_argmin(found: Names) -> Figure:
    axes, lines = new_axes("The energy at the input 0.5", "y", "energy"), {}
    y = np.linspace(-3, 4, 400)
    for name, params in ("untrained", {"slope": 0, "bias": 0}), ("trained", found["params"]):
        (lines[name],) = axes.plot(y, found["energy"](y, params, 0.5))
    lines["the target"] = axes.axvline(1.25, color="0.3", linestyle="--")
    return finish(axes, lines, outside=True)


def learn_costs(found: Names) -> Figure:
    axes, lines = new_axes("Learning the costs of an assignment", "step", "wrong jobs, %"), {}
    for name, instances in ("training", found["seen"]), ("held out", found["held_out"]):
        shares = [100 * found["mistakes"](weights, *instances) for weights in found["path"]]
        (lines[name],) = axes.plot(shares)
    axes.set_ylim(bottom=0)
    return finish(axes, lines, "instances, solved exactly under the model's costs")


def place_a_mast(found: Names) -> Figure:
    axes = new_axes("Learning where a mast goes", "step", "mean distance to the known sites")
    lines = {f"a {name} solver": axes.plot(curve)[0] for name, curve in found["curves"].items()}
    axes.set_ylim(bottom=0)
    return finish(axes, lines)


def learn_a_setting(found: Names) -> Figure:
    axes, lines = new_axes("Learning SBX's alpha", "alpha", "mean log10 of the best value"), {}
    grid = [found["FIRST_ALPHA"], 1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0]
    losses = [float(found["loss"](alpha, found["fresh"])) for alpha in grid]
    (lines["the loss on fresh seeds"],) = axes.plot(grid, losses, ".-")
    for name, alpha, loss in ("first", grid[0], "before"), ("learnt", found["alphas"][-1], "after"):
        (lines[f"the {name} alpha"],) = axes.plot(alpha, found[loss], "o", markersize=9)
    return finish(axes, lines)


def tune_a_model(found: Names) -> Figure:
    history = found["result"].history
    axes = new_axes("Tuning a support vector machine", "fits", "least error so far, %")
    reached = np.asarray(history.evals) > 0
    (line,) = axes.step(history.evals[reached], 100 * history.fun[reached], where="post")
    return finish(axes, {"CMAES on a process pool": line})


def cart_pole(found: Names) -> Figure:
    return found["figure"]


def own_training_loop(found: Names) -> Figure:
    axes, lines = new_axes("Learning to park a cart", "generation", "mean distance from rest"), {}
    for name, log in found["logs"].items():
        distances = np.asarray(log["centre"])
        generations = np.arange(1, distances.shape[1] + 1)
        lines[f"{name} observations"] = band(axes, generations, distances, len(found["logs"]))
    axes.set_ylim(bottom=0)
    return finish(axes, lines, "lines: the median of 16 seeds; bands: 25-75% and 5-95%")


def five_papers(found: Names) -> Figure:
    return found["picture"](found["study"])


GALLERY = [five_papers, calibrate_ode, fit_measurements, many_fits, network_weights, own_hybrid]
GALLERY += [train_through_argmin, place_a_mast, learn_costs, learn_a_setting]
GALLERY += [tune_a_model, cart_pole, own_training_loop]


def draw(name: str, data: Path | None) -> None:
    if name == "tutorial":
        text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.DOTALL)), {})
        shutil.copy("comparison.png", ROOT / "docs")
        return
    script = str(ROOT / "examples" / f"{name}.py")
    sys.argv = [script, str(data)] if name == "fit_measurements" else [script]
    if name == "tune_a_model":  # whose workers must be able to import it
        from examples.tune_a_model import tune

        found = {"result": tune(60)}
    else:
        found = runpy.run_path(script, run_name="__main__")
    figure = next(each for each in GALLERY if each.__name__ == name)(found)
    figure.savefig(ROOT / "docs" / "gallery" / f"{name}.png", dpi=100)
    jax.config.update("jax_enable_x64", False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["tutorial", *(f.__name__ for f in GALLERY)])
    parser.add_argument("--data", type=lambda text: Path(text).resolve())
    arguments = parser.parse_args()
    if "fit_measurements" in arguments.names and arguments.data is None:
        parser.error("fit_measurements needs --data FILE, such as NIST's BoxBOD.dat")
    sys.path.insert(0, str(ROOT))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in arguments.names:
            draw(name, arguments.data)
