"""The warnings of a search that is weaker at its size."""

from jaxevo._core import checks
from jaxevo.algorithms import abilities
from jaxevo.algorithms.default import weaknesses_of_the_default
from jaxevo.engine.run.task import Task
from jaxevo.engine.run.values import Values


class Notice:
    """One call's. It may be given again as more becomes known, and says each thing once."""

    def __init__(self, is_default: bool) -> None:
        self._is_default, self._said = is_default, set[str]()

    def give(self, task: Task, constraints: int = 0) -> None:
        algorithm, space = task.algorithm, task.space
        budget = int(task.max_evals)
        sizes = abilities.Sizes(space.size, space._reals, constraints, budget, task.is_fit)
        texts = abilities.weaknesses(algorithm, sizes)
        if self._is_default:
            texts = [*texts, *weaknesses_of_the_default(algorithm, sizes)]
        for text in texts:
            if text not in self._said:
                self._said.add(text)
                checks.warn(text)

    def give_for(self, task: Task, values: Values) -> None:
        """Only its values show how many constraints a function outside JAX has."""
        self.give(task, 0 if values.excess is None else values.excess.shape[-1])
