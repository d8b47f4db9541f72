"""Tune a scikit-learn classifier on a process pool, with a time limit and a resume.

    pip install scikit-learn
    python examples/tune_a_model.py [SECONDS]

Each call works for that long and then stops. Call it again, and it goes on where it was.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC

import jaxevo as je


def error_rate(settings):
    """Of a support vector machine on handwritten digits, by cross-validation."""
    model = SVC(C=float(settings["C"]), gamma=float(settings["gamma"]))
    return 1 - cross_val_score(model, *load_digits(return_X_y=True), cv=3).mean()


def show(result):
    print(f"{result.evals:4d} fits, least error {result.fun:.2%}", end="\r", flush=True)


def tune(seconds, checkpoint="tuning.jaxevo"):
    space = je.Box({"C": 1e-2, "gamma": 1e-6}, {"C": 1e4, "gamma": 1e-1}, log=True)
    # JAX has threads, so the workers must be spawned, not forked.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return je.minimize(
            je.host(error_rate, executor=pool),
            space,
            key=0,
            algorithm=je.CMAES(population=8),  # every step has work for eight processes
            max_evals=400,
            stop=je.Stop(seconds=seconds, stall_evals=100),
            callback=show,
            checkpoint=checkpoint,
        )


if __name__ == "__main__":
    result = tune(float(sys.argv[1]) if sys.argv[1:] else 20)
    print(f"\nC = {result.x['C']:.3g}, gamma = {result.x['gamma']:.3g}")
    if result.status == je.Status.STOPPED:
        print("The time is up. Run it again to go on.")
