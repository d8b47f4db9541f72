"""A run whose values are exact: each step is the algorithm's, and the least cost is the best.

`audit.py` has the same functions for a noisy run, and `steps.py` calls those of one or the other.
"""

from jax import Array

from jaxevo.algorithms import Batch
from jaxevo.engine.run import residuals, stall
from jaxevo.engine.run.state import Best, Run
from jaxevo.engine.run.task import Task
from jaxevo.fast import choose
from jaxevo.fast.control import replace_if
from jaxevo.types import Genes, Genomes


def check(task: Task) -> None:
    pass


def first_keys(task: Task, number: Array, count: int) -> Array | None:
    return None


def for_the_algorithm(task: Task, batch: Batch) -> Batch:
    return residuals.for_the_algorithm(task, batch)


def begun(task: Task, run: Run, batch: Batch) -> Run:
    return run


def ask(task: Task, key: Array, genes: Genes, run: Run) -> tuple[Genomes, Array, Array | None, Run]:
    genomes, mask, state = task.algorithm.ask(key, genes, run.state)
    return genomes, mask, None, run._replace(state=state)


def tell(
    task: Task, key: Array, genes: Genes, run: Run, batch: Batch, best: Best, used: Array
) -> Run:
    run = run._replace(state=task.algorithm.tell(key, genes, run.state, batch))
    return with_points(task, run, batch, best, used > 0)


def with_points(task: Task, run: Run, batch: Batch, best: Best, is_news: Array) -> Run:
    improved = best.cost < run.best.cost
    best = (choose if improved.ndim else replace_if)(improved, best, run.best)
    return stall.noted(task, run._replace(best=best), is_news)
