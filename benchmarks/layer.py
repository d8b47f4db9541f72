"""What `argmin` costs beyond its search: python -m benchmarks.layer [PART ...]

backward  256 problems in 20 variables with constraints: the search alone, and with its gradient
diffrax   the first gradient of a fit through an ODE, beside optimistix's, each in a new process
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxevo as je
from benchmarks.overheads import medians, python, seconds

RUNS, SIZE, EVALS = 256, 20, 300
FIT = """
import sys, time
import diffrax, jax, jax.numpy as jnp, jaxevo as je, optimistix
jax.config.update("jax_enable_x64", True)
times = jnp.linspace(0, 3, 12)
def misfit(x, data):
    swing = diffrax.ODETerm(lambda t, y, x: jnp.stack([y[1], -x[0] * y[0] - x[1] * y[1]]))
    found = diffrax.diffeqsolve(
        swing, diffrax.Tsit5(), 0.0, 3.0, 0.1, jnp.array([1.0, 0.0]), x,
        saveat=diffrax.SaveAt(ts=times), adjoint=getattr(diffrax, sys.argv[2])(),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8))
    return jnp.sum((found.ys[:, 0] - data) ** 2)
def jaxevo(data):
    return je.argmin(misfit, je.Box([1, 0], [9, 2]), args=(data,), key=0, max_evals=300).x[0]
def local(data):
    solver, start = optimistix.BFGS(1e-8, 1e-8), jnp.array([4.0, 0.5])
    return optimistix.minimise(misfit, solver, start, data).value[0]
data, began = jnp.exp(-times / 4) * jnp.cos(2 * times), time.perf_counter()
assert jnp.isfinite(jax.jit(jax.grad(globals()[sys.argv[1]]))(data)).all()
print(time.perf_counter() - began)
"""


def backward():
    rng = np.random.default_rng(0)
    root, planes = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(8, SIZE))
    matrix, pulls = root @ root.T / SIZE + np.eye(SIZE) / 4, rng.normal(size=(RUNS, SIZE))

    def solved(search, pulls):
        return search(
            lambda x, pull: x @ matrix @ x / 2 - pull @ x + jnp.sum(jnp.cos(3 * x)) / 4,
            je.Box(-1, 1, shape=SIZE),
            constraints=lambda x, _: jnp.append(planes @ x - 1, x @ x - 8),
            equalities=lambda x, _: jnp.sum(x) - 1,
            run_args=(pulls,),
            runs=RUNS,
            key=0,
            max_evals=EVALS,
        )

    def loss(pulls):
        result = solved(je.argmin, pulls)
        return jnp.sum(result.x**2), result.status

    programs = {
        "the search": jax.jit(lambda pulls: solved(je.minimize, pulls).x),
        "with its gradient": jax.jit(jax.grad(loss, has_aux=True)),
    }
    medians(
        {
            name: lambda each=each: seconds(lambda: jax.block_until_ready(each(pulls)))
            for name, each in programs.items()
        },
        "s",
    )
    status = programs["with its gradient"](pulls)[1]
    print(f"{np.sum(status != je.Status.BUDGET_SPENT)} of {RUNS} have no derivative")


def diffrax():
    cases = [("local", "DirectAdjoint"), ("jaxevo", "DirectAdjoint")]
    cases += [("jaxevo", "RecursiveCheckpointAdjoint")]
    for who, adjoint in cases:
        took = float(python(FIT, who, adjoint, JAX_ENABLE_COMPILATION_CACHE="false"))
        print(f"| {'optimistix' if who == 'local' else who}, {adjoint} | {took:.1f} s |")


if __name__ == "__main__":
    parts = {"backward": backward, "diffrax": diffrax}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
