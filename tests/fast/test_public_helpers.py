"""What users get from `je.fast`. tests/fast/test_numerics.py checks the arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevo as je
from jaxevo import fast
from tests.helpers import sphere

ROWS = np.arange(12.0, dtype=np.float32).reshape(4, 3)


def test_branches_follow_each_runs_own_condition(layout):
    def one(number):
        odd = number % 2 == 1
        return (
            fast.branch(odd, lambda: 10 * number, lambda: -number),
            fast.update_if(odd, lambda count: count + 5, number),
            fast.switch(number - 1, [lambda: 7, lambda: 8, lambda: 9]),
        )

    found = np.array(jax.jit(jax.vmap(one))(jnp.arange(5))).tolist()
    assert found == [[0, 10, -2, 30, -4], [0, 6, 2, 8, 4], [7, 7, 8, 9, 9]]


def test_rows_are_taken_and_put_as_in_numpy(layout):
    taken = jax.jit(fast.take)({"x": ROWS}, jnp.array([3, 0, 3]))
    np.testing.assert_array_equal(taken["x"], ROWS[[3, 0, 3]])
    put = jax.jit(jax.vmap(fast.put_row, (None, 0, None)))(ROWS, jnp.arange(4), -ROWS[1])
    for at in range(4):
        np.testing.assert_array_equal(put[at], np.r_[ROWS[:at], -ROWS[1:2], ROWS[at + 1 :]])


def test_the_operation_that_prevents_a_kernel_is_named_with_its_line():
    def search(fun):
        return lambda: je.minimize(fun, je.Box(0, 1, shape=3), key=0, max_evals=999)

    assert fast.why_not_one_kernel(search(sphere)) == []
    (reason,) = fast.why_not_one_kernel(search(lambda x: sphere(ROWS @ x)))
    assert reason.startswith("dot_general at ")
    assert "test_public_helpers.py" in reason


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fast.branch(jnp.ones(2, bool), int, int), "condition .* fast.choose"),
        (lambda: fast.choose(jnp.ones(3, bool), ROWS, ROWS), r"condition has shape \(3,\)"),
        (lambda: fast.switch(0.5, [int]), "index is float"),
        (lambda: fast.take(ROWS, 0.5), "ind(ex|ices)"),
        (lambda: fast.put_row(ROWS, 0, ROWS[0, :2]), r"shape \(2,\)"),
        (lambda: fast.order(ROWS), r"shape \(4, 3\)"),
        (lambda: fast.cholesky(ROWS), r"shape \(4, 3\)"),
        (lambda: fast.why_not_one_kernel(3), "lambda: je.minimize"),
        (lambda: fast.why_not_one_kernel(lambda: 3), "made no search"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
