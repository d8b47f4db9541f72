"""Whether an algorithm that can do without the objective's gradient should have it."""

from jaxevo._core.jax_internals import without_shard_types
from jaxevo.engine.run import point
from jaxevo.engine.run.shapes import Signature, signature, stand_in
from jaxevo.engine.run.task import Task
from jaxevo.fast.cache import PROGRAMS, remembered
from jaxevo.fast.kernel_rules import fits_a_kernel
from jaxevo.fast.layouts import IN_TURN, settled_as, settled_layout
from jaxevo.fast.prices import peak_bytes
from jaxevo.fast.programs import equations, has_reverse_rule
from jaxevo.types import Args

_MOST_SCRATCH = 2**30  # bytes that reverse mode may keep, beyond those that a value needs
_FEW = 20  # variables up to which differences cost less than losing the CPU's kernel


def has_useful_gradient(task: Task, one_run: Args) -> bool:
    """For a `task` whose functions are traced, and the shapes of one run's arguments."""
    return _is_useful(signature((task, one_run)), settled_layout())


@remembered(4 * PROGRAMS)
def _is_useful(form: Signature, layout: str) -> bool:
    task, one_run = stand_in(form)
    if (
        any(each.code.mesh is not None for each in task.functions.values())
        or task.objective.size != 1
    ):
        return False
    if point.gives_normal_equations(task) and has_reverse_rule(task.objective.code.jaxpr):
        return False  # a pass for each residual would cost more than one for each variable
    with settled_as(layout), without_shard_types():
        value = point.traced(task, one_run)
        try:
            slopes = point.traced(task, one_run, point.slopes)
        except Exception:  # there is no rule, or none in reverse mode
            return False
    fits = [all(map(fits_a_kernel, equations(each))) for each in (value, slopes)]
    is_slow = layout == IN_TURN and fits == [True, False] and task.space.size <= _FEW
    return not is_slow and peak_bytes(slopes) <= _MOST_SCRATCH + 4 * peak_bytes(value)
