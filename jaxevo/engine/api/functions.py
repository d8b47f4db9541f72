"""`minimize`, `maximize`, `argmin` and `argmax`. Their arguments are declared in `call.py`."""

import dataclasses

from jaxevo._core import checks
from jaxevo.engine.api.call import Call, LayerCall, takes_arguments_of
from jaxevo.engine.gradients import optimum, refusals
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import MAX_EVALS
from jaxevo.engine.storage.result import Result
from jaxevo.fast.meshes import on_mesh


@takes_arguments_of(Call)
def minimize(call: Call) -> Result:
    """Search `space` for the least value of `fun`, in one or many independent runs.

    Args:
        fun: `fun(x, *args, *run_args)`, one point in and one number out. Each call traces it;
            wrap other code in `host`, and mark a random value with `noisy`. It may return a
            `Constrained`, if one computation gives the value and the constraints.
        space: Where to search, such as a `Box`.
        key: An int or a JAX key. Run i draws from `fold_in(key, i)` and nothing else.
        max_evals: The most evaluations that each run may spend.
        algorithm: Such as `GA()`. The default follows the space, the noise and the number of
            objectives, and is `Relay` on a `Box`; docs/choosing.md lists the others.
        runs: None for run 0 without a run axis, n for runs 0 to n - 1, or a `range`.
        target: A run stops once it has a feasible value at least this good.
        args: Data that all runs share.
        run_args: Data with one row per run.
        x0: One point or several that join each run's first population; see also `per_run`.
        constraints: `constraints(x, *args, *run_args)`; feasible where all of it is <= 0.
        equalities: Likewise; feasible where all of it is near 0.
        equality_tolerance: How near that is.
        history: How many points of the convergence curve to keep.
        progress: Show a bar on standard error. Ignored under `jit` and `vmap`.
        checkpoint: A file to save to as the work goes on. If it exists, the work resumes there,
            also with a larger `max_evals`.
        stop: A `Stop`, which ends runs that have stalled, or the call after some seconds.
        callback: Gets the `Result` so far, a few times a second at most, and at the end. A true
            return stops the call.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is that pytree at `result.x`.
        keep_points: Keep every counted evaluation, in `result.points.x`, `.fun` and `.violation`.

    >>> import jax.numpy as jnp, jaxevo as je
    >>> result = minimize(lambda x: jnp.sum(x**2), je.Box(-5, 5, shape=3),
    ...                   key=0, max_evals=20_000, runs=4, target=1e-4)
    >>> (result.status == je.Status.TARGET_REACHED).tolist()
    [True, True, True, True]
    """
    return call.shaped(call.solved(call.request(maximize=False)))


@takes_arguments_of(Call)
def maximize(call: Call) -> Result:
    """`minimize` for the greatest value. Values and `target` keep the sign of `fun`.

    >>> import jaxevo as je
    >>> result = maximize(lambda x: 3 - x**2, je.Box(-1, 2), key=0, max_evals=2000)
    >>> round(float(result.fun), 3)
    3.0
    """
    return call.shaped(call.solved(call.request(maximize=True)))


@takes_arguments_of(LayerCall)
def argmin(call: LayerCall) -> Result:
    """`minimize` as a differentiable layer: gradients flow from `x` and `fun` to the data.

    That is `args`, `run_args`, the bounds, and whatever `fun` and the constraints close over. They
    come from the conditions that hold at the optimum, so the memory does not depend on the budget.
    The last few evaluations go to Newton steps that sharpen it. Discrete parts of a point are
    held. docs/gradients.md has the details.

    Args:
        on_failure: A run that ends away from a smooth minimum gets `Status.NOT_STATIONARY`. Its
            `x` then has NaN gradients, or with `"zero"` adds nothing to a gradient.

    >>> import jax, jaxevo as je
    >>> def best_x(a):
    ...     fun = lambda x, a: (x - a**2) ** 2
    ...     return argmin(fun, je.Box(0, 5), args=(a,), key=0, max_evals=200).x
    >>> round(float(jax.grad(best_x)(1.5)), 4)
    3.0
    """
    return _as_a_layer(call, maximize=False)


@takes_arguments_of(LayerCall)
def argmax(call: LayerCall) -> Result:
    """`argmin` for the greatest value. Values and `target` keep the sign of `fun`.

    >>> import jax, jax.numpy as jnp, jaxevo as je
    >>> def best_value(prices):
    ...     fun = lambda bits: jnp.sum(bits * prices)
    ...     return argmax(fun, je.Bits(3), key=0, max_evals=200).fun
    >>> jax.grad(best_value)(jnp.array([2.0, -1.0, 0.5])).tolist()
    [1.0, 0.0, 1.0]
    """
    return _as_a_layer(call, maximize=True)


def _before_newton(call: LayerCall, maximize: bool, is_constrained: bool) -> Request:
    """For the search, whose budget leaves room for the Newton steps."""
    kept = optimum.newton_evals(call.space._reals, is_constrained)
    budget = checks.whole("max_evals", call.max_evals, kept + 2, MAX_EVALS) - kept
    return dataclasses.replace(call, max_evals=budget).request(maximize=maximize, derivatives=2)


def _as_a_layer(call: LayerCall, *, maximize: bool) -> Result:
    on_failure = checks.one_of("on_failure", call.on_failure, optimum.ON_FAILURE)
    refusals.check_call(call.space, call.fun, call.constraints, call.equalities)
    is_constrained = call.constraints is not None or call.equalities is not None
    request = _before_newton(call, maximize, is_constrained)
    if request.is_constrained != is_constrained:  # as only its trace could show
        request = _before_newton(call, maximize, request.is_constrained)
    refusals.check_request(request)
    found = call.solved(request, as_a_constant=True)
    with on_mesh(request.mesh):
        task, run_args = request.replicated()
        result = optimum.DIFFERENTIABLE[on_failure](task, found._with(aux=None), run_args)
        return call.shaped(request.with_own_classes(result))
