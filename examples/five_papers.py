"""The five papers' algorithms and the default, from 256 seeds each, on a rugged function.

Rastrigin's function in 10 variables has billions of local minima. Here its optimum is moved off
the origin, which some of these algorithms favour.
"""

import jaxevo as je

PROBLEM = je.problems.rastrigin(10).shifted(1)
ALGORITHMS = {
    "the default": None,
    "RCMA": je.RCMA(),
    "SelfAdaptiveSBX": je.SelfAdaptiveSBX(population=50, mutation_rate=0.02),
    "IMDM": je.IMDM(),
    "CCO": je.CCO(),
    "MCPC": je.MCPC(),
}
COLUMNS = "algorithm", "success_rate", "expected_evals"


def compare(algorithms, runs=256):
    call = {"key": 0, "runs": runs, "max_evals": 100_000, "tolerance": 1e-3, "progress": True}
    return je.studies.run(algorithms, PROBLEM, **call)


def table(study):
    """The share of runs that found the minimum, and the evaluations that one success costs."""
    rows = study.summary().rows
    return je.studies.Table([{k: v for k, v in r.items() if k.startswith(COLUMNS)} for r in rows])


def picture(study):
    title = "Runs that found the global minimum of Rastrigin's function"
    return je.studies.plot_run_lengths(study.results(), title=title)


if __name__ == "__main__":
    study = compare(ALGORITHMS)
    print(table(study))
    picture(study).savefig("five_papers.png")
    print("The brackets hold 95% intervals. The picture is in five_papers.png.")
