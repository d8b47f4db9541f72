"""Seeded objectives made of many kinds of operation, dtype and constant.

python -m tests.fast.random_objectives FIRST LAST tries a range of seeds.
"""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

import jaxevo as je
from jaxevo.fast import kernel_rules

NARROW = "bfloat16", "float16", "float8_e4m3fn", "int4", "complex64"
PLAIN = "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32"


def table(rng, size):
    """A constant that is closed over, small or large, of NumPy's or of JAX's."""
    return rng.choice([np.asarray, jnp.asarray])(rng.uniform(0, 1, size).astype(np.float32))


def places(v, size):
    return (abs(v) * 7).astype(int) % size


def looked_up(rng, n, wrap):
    values = table(rng, size := rng.choice([5, 900, 3000, 70_000]))
    return wrap(lambda v: jnp.asarray(values)[places(v, size)])


def in_dtype(rng, dtypes):
    dtype = jnp.dtype(rng.choice(dtypes))
    use = rng.choice([jnp.max, jnp.sum, jnp.cumsum, jnp.square, jnp.flip, jnp.min])
    use = jnp.flip if dtype.name in ("int4", "float8_e4m3fn") else use
    return lambda v: v + jnp.real(use(jnp.clip(abs(v), 0, 3).astype(dtype))).astype(v.dtype) / 64


def grid(rng, n):
    columns, axis = table(rng, rng.choice([2, 31, 63, 400, 5000])), int(rng.integers(2))
    reduce = rng.choice([jnp.sum, jnp.max, jnp.prod, jnp.argmin, jnp.any, special.logsumexp])
    return lambda v: v + jnp.mean(reduce(jnp.cos(v[:, None] * columns), axis=axis)) / 99


def product(rng, n):
    matrix = table(rng, (n, n)[: rng.integers(1, 3)])
    return lambda v: v + matrix @ v / n


def drawn(rng, n):
    key = jax.random.key(1, impl=str(rng.choice(["threefry2x32", "rbg"])))
    draw = rng.choice([jax.random.normal, jax.random.uniform, jax.random.bernoulli])
    return lambda v: v + draw(key, shape=v.shape)


PLAIN_STEPS = [
    *(jnp.sin, jnp.tanh, jnp.arctan, jnp.cbrt, jnp.arcsinh, jnp.sinc, special.erf, jnp.sign),
    *(jax.nn.relu, jax.nn.softmax, jax.nn.softplus, jax.nn.gelu, jnp.cumsum, jnp.flip, jnp.sort),
    *(lax.cummax, lax.cummin, lax.cumlogsumexp, jnp.gradient, jax.checkpoint(jnp.cos)),
    lambda v: jnp.cumprod(jnp.cos(v)),
    lambda v: special.gammaln(1 + abs(v)),
    lambda v: jnp.roll(v, jnp.argmax(v)),
    lambda v: v.at[jnp.argmin(v)].set(1),
    lambda v: v.at[jnp.argmin(v)].add(1),
    lambda v: v.at[1:].add(v[:-1]),
    lambda v: v.at[jnp.array([0, 1, 0])].add(1),
    lambda v: jnp.outer(v, v).at[0].set(v).mean(axis=0),
    lambda v: jnp.pad(v, 1, "reflect")[2:],
    lambda v: jnp.convolve(v, jnp.ones(2), "same"),
    lambda v: jnp.interp(v, jnp.linspace(-3, 3, 9), jnp.arange(9.0)),
    lambda v: v + jnp.std(v) + jnp.linalg.norm(v) + jnp.ptp(v),
    lambda v: v + jnp.median(v) + lax.top_k(v, 2)[0][1],
    lambda v: v + jnp.abs(jnp.fft.fft(v)) / 9,
    lambda v: jnp.linalg.solve(jnp.eye(len(v)) * 2, v),
    lambda v: jnp.polyval(jnp.array([0.1, 0.2, 1]), v),
    lambda v: jnp.repeat(v, 2)[1 : len(v) + 1] + jnp.tile(v, 2)[::2],
    lambda v: jnp.tril(jnp.outer(v, v)).T.reshape(-1)[: len(v)],
    lambda v: v + jax.nn.one_hot(jnp.argmax(v), len(v)) + jnp.all(v > 0),
    lambda v: v + lax.population_count(places(v, 99) << 2 ^ 5) / 99,
    lambda v: v + lax.reduce((v, v), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), [0])[0],
    lambda v: lax.cond(v[0] > 0, jnp.sin, jnp.cos, v),
    lambda v: lax.switch(places(v[0], 3), [jnp.sin, jnp.negative, jnp.zeros_like], v),
    lambda v: lax.scan(lambda total, each: (total / 2 + each, total), v[0], v)[1],
    lambda v: lax.while_loop(lambda v: abs(v).max() > 1, lambda v: v / 2, jnp.clip(v, -9, 9)),
    lambda v: lax.dynamic_update_slice(v, v[:1], [places(v[0], len(v))]),
    lambda v: lax.associative_scan(jnp.maximum, v),
    lambda v: v + jnp.sum(v[:0]) + jnp.nan_to_num(jnp.sqrt(v)),
    lambda v: jax.grad(lambda v: jnp.sum(jnp.sin(v[1:] * v[:-1])))(v),
]
MADE_STEPS = [
    lambda rng, n: looked_up(rng, n, lambda f: f),
    lambda rng, n: looked_up(rng, n, jax.jit),
    lambda rng, n: in_dtype(rng, NARROW),
    lambda rng, n: in_dtype(rng, PLAIN),
    grid,
    product,
    drawn,
]


def problem(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 17, 64, 200]))
    steps = [*rng.choice(PLAIN_STEPS, 2), rng.choice(MADE_STEPS)(rng, n)]
    rng.shuffle(steps)

    def fun(x, shift):
        v = x - shift
        for step in steps:
            v = jnp.tanh(step(v) / 4) + v / 2
        return jnp.mean(v**2)

    return fun, je.Box(-3, 3, shape=n), je.GA(population=int(rng.choice([6, 20, 100])))


def placed(seed, shift):
    """`shift` as one device's, or as a copy on each of several."""
    if seed % 4 < 3 or jax.device_count() == 1:
        return shift
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
    return jax.device_put(shift, jax.NamedSharding(mesh, jax.P()))


def compare_routes(seed):
    """Check one objective, and say whether it took the kernel."""
    fun, space, algorithm = problem(seed)
    call = {"key": 0, "algorithm": algorithm, "max_evals": 2 * algorithm.population, "history": 0}

    def search(shift):
        result = je.minimize(lambda x: fun(x, shift), space, **call)
        return result.x, result.fun

    shift = placed(seed, np.float32(0.5))
    x, value = jax.jit(search)(shift) if seed % 2 else search(shift)
    np.testing.assert_allclose(value, fun(x, np.float32(0.5)), 2e-2, err_msg=f"seed {seed}")
    if je.fast.why_not_one_kernel(lambda: search(0.5)):
        return False
    with mock.patch.object(kernel_rules, "fits_a_kernel", lambda equation: False):
        call["history"] = 1  # another program, so that no cache answers
        ordinary = jax.jit(lambda shift: search(shift))(np.float32(0.5))
    np.testing.assert_allclose(value, ordinary[1], 1e-3, err_msg=f"seed {seed}")
    return True


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        print(seed, end=" ", flush=True)
        print(compare_routes(seed), flush=True)
