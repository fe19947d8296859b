"""The result of a batch as a sequence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.quick


def batch(values, status):
    values, status = jnp.asarray(values), jnp.asarray(status, jnp.int32)
    x = {"a": jnp.stack([values, -values], -1), "name": "kept"}
    return jaxcg.Result(x, values, None, None, status, status, status, status, None)


RESULT = batch([3.0, 1.0, 2.0, np.nan], [0, 1, 0, 3])


@pytest.mark.parametrize(
    "index", [2, -1, np.int64(0), slice(1, 3), [0, 2], [], RESULT.success, np.array([3, 3])]
)
def test_it_is_indexed_as_an_array_is(index):
    part, rows = RESULT[index], np.arange(4)[index]
    np.testing.assert_array_equal(part.x["a"], np.asarray(RESULT.x["a"])[rows])
    np.testing.assert_array_equal(part.success, np.asarray(RESULT.success)[rows])
    assert part.x["name"] == "kept"


def test_it_has_a_length_and_ends():
    assert len(RESULT) == 4 and [int(one.status) for one in RESULT] == [0, 1, 0, 3]
    assert RESULT[0] and RESULT[:0]
    for index in (4, (0, 1), np.ones(3, bool)):
        with pytest.raises(IndexError):
            RESULT[index]
    for use in (len, lambda one: one[0], lambda one: one.best()):
        with pytest.raises(TypeError, match="one problem"):
            use(RESULT[0])


def test_the_best_is_the_lowest_success_or_else_the_lowest():
    best = jax.jit(lambda values, status: batch(values, status).best().fun)
    assert best(RESULT.fun, RESULT.status) == 2
    assert best(RESULT.fun, RESULT.status + 1) == 1
    assert best(RESULT.fun.reshape(2, 2), RESULT.status.reshape(2, 2)) == 2


def test_a_batch_that_is_sharded_over_explicit_axes():
    rows = jax.NamedSharding(jax.make_mesh((4,), ("batch",)), jax.P("batch"))
    result = jax.tree.map(lambda a: a if type(a) is str else jax.device_put(a, rows), RESULT)
    assert result[1].fun == 1 and result.best().fun == 2
    np.testing.assert_array_equal(result[result.success].fun, [3, 2])


def test_the_failures_can_be_refitted_when_there_are_none():
    result = batch([1.0, 2.0], [0, 0])
    refit = jaxcg.minimize_batch(lambda x: jnp.sum(x**2), result[~result.success].x["a"], gtol=1.0)
    assert len(refit) == 0 and refit.x.shape == (0, 2)
