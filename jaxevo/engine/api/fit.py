"""`least_squares`. Its arguments are declared in `call.py`."""

import dataclasses

from jaxevo._core import checks
from jaxevo._core.jax_internals import under_a_transformation
from jaxevo.engine.api.call import Call, takes_arguments_of
from jaxevo.engine.fits import differences, errors, on_host, traced
from jaxevo.engine.plan import memory
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import MAX_EVALS, check_space
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.noise import Noisy
from jaxevo.engine.run.residuals import OWN, as_objective
from jaxevo.engine.storage.result import Result
from jaxevo.fast.meshes import on_mesh

MAX_PARAMETERS = 4096  # the covariance is dense


@takes_arguments_of(Call, first="residuals")
def least_squares(call: Call) -> Result:
    """`minimize` for a sum of squared residuals, with errors for the parameters.

    `residuals(x, *args, *run_args)` returns numbers in any nesting, and `result.fun` is the sum of
    their squares. The default's descents then take Levenberg-Marquardt steps. `result.x_error` has
    the standard errors, shaped like `x`, and `result.covariance` is over the flat real variables.
    An error is inf where the data do not determine a parameter, and NaN where a bound holds it.
    docs/fitting.md has the details.

    >>> import jax.numpy as jnp, jaxevo as je
    >>> t, y = jnp.arange(4.0), jnp.array([2.1, 0.9, 0.55, 0.2])
    >>> fit = least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, je.Box(0, 9, shape=2),
    ...                     key=0, max_evals=300)
    >>> print(f"{fit.x[1]:.2f} +- {fit.x_error[1]:.2f}")
    0.76 +- 0.06
    """
    call = _as_a_search(call)
    request = call.request(maximize=False, is_fit=True)
    memory.require(0, 2 * request.size * call.space._reals**2 * call.space.dtype.itemsize)
    found = None
    try:
        found = call.solved(request)
        return call.shaped(_with_own_aux(_with_errors(request, found)))
    except BaseException as error:
        so_far = vars(error).get("result") if found is None else call.shaped(found)
        if isinstance(so_far, Result):
            vars(error)["result"] = _with_own_aux(so_far)
        raise


def _with_errors(request: Request, found: Result) -> Result:
    if request.host is not None:
        return on_host.with_errors(request, found)
    with on_mesh(request.mesh):
        task, run_args = request.replicated()
        best = errors.Best.of(found)
        x_error, covariance = traced.errors_of(task.without_algorithm(), best, run_args)
    return found._with(x_error=x_error, covariance=covariance)


def _with_own_aux(result: Result) -> Result:
    return result._with(aux=result.aux and result.aux.get(OWN))


def _as_a_search(call: Call) -> Call:
    """Of the sum of squares. On the host, its budget leaves room for the errors."""
    if not callable(call.fun):
        raise TypeError(f"residuals={call.fun!r} must be a function of one point.")
    check_space(call.space)
    if not 1 <= (reals := call.space._reals) <= MAX_PARAMETERS:
        raise ValueError(
            f"space={call.space!r} has {reals:,} real variables, but least_squares needs from 1 "
            f"to {MAX_PARAMETERS:,} for its covariance; minimize the sum of squares instead."
        )
    fun = call.fun.fun if isinstance(call.fun, Noisy) else call.fun
    is_host = any(isinstance(each, Host) for each in (fun, call.constraints, call.equalities))
    if is_host and under_a_transformation():
        raise TypeError(
            "Under jit or vmap, the number of a host function's residuals cannot be known; "
            "call least_squares outside them, with runs= for many runs."
        )
    kept, callback = differences.count(reals) * is_host, call.callback
    return dataclasses.replace(
        call,
        fun=as_objective(call.fun, checks.flag("has_aux", call.has_aux), is_host),
        has_aux=True,
        max_evals=checks.whole("max_evals", call.max_evals, kept + 2, MAX_EVALS) - kept,
        callback=(lambda r: callback(_with_own_aux(r))) if callable(callback) else callback,
    )
