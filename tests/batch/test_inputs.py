"""`in_axes`, arguments as people write them, and the errors of `minimize_batch`."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._batch import _problems

pytestmark = pytest.mark.quick

ROWS = np.arange(6.0).reshape(3, 2)
PLAIN = {"method": "prp+", "gtol": 1e-6}  # A small program, where any solver will do.


@pytest.mark.parametrize(
    ("x0", "args", "in_axes"),
    [
        (ROWS, (ROWS,), 0),
        (ROWS.tolist(), (ROWS[1],), (0, None)),
        ([2, 3], (ROWS,), (None, 0)),
        (ROWS[1], (ROWS.T,), [None, -1]),
        (ROWS.T, (ROWS[1], ROWS), (1, None, 0)),
        (ROWS[1], (ROWS[1], ROWS), (None, (None, 0))),
        (ROWS[1], (ROWS, ROWS), (None, 0)),
        ({"a": ROWS, "b": ROWS[1]}, ({"c": ROWS.T},), ({"a": 0, "b": None}, {"c": 1})),
    ],
)
def test_in_axes_picks_each_problems_inputs(x0, args, in_axes):
    problems = _problems.gather(x0, args, in_axes)
    assert problems.size == 3
    _, variables, args, *_ = problems.assemble([array[1] for array in problems.own])
    for leaf in jax.tree.leaves((variables, args)):
        np.testing.assert_array_equal(leaf, ROWS[1])


class Model(eqx.Module):
    index: jax.Array
    weights: jax.Array
    activation: object


def test_modules_keys_and_plain_objects_go_through_threads(capsys):
    traces = []

    def fun(model, key, scale, name):
        traces.append(name)
        target = scale * jax.random.uniform(key) + model.index.astype(float)
        return jnp.sum((model.activation(model.weights) - target) ** 2), key

    def solve(scale):
        return jaxcg.minimize_batch(
            fun, model, (keys, scale, "a"), has_aux=True, progress=True, **PLAIN
        )

    model, keys = Model(jnp.arange(3), ROWS, jnp.negative), jax.random.split(jax.random.key(0), 3)
    for scale in (2.0, 3.0):
        gc.collect()
        result = solve(scale)
        expected = scale * np.array(jax.vmap(jax.random.uniform)(keys)) + np.arange(3)
        np.testing.assert_allclose(result.x.weights, -np.stack([expected] * 2, axis=1), atol=1e-6)
        assert capsys.readouterr().err.endswith("#] 3/3 problems\n")
    assert traces == ["a", "a"]
    assert result.x.activation is jnp.negative
    np.testing.assert_array_equal(result.x.index, model.index)
    assert (result.aux == keys).all()
    assert len(result.message) == 3


def test_threads_follow_the_callers_settings_and_a_closure_is_let_go():
    def solve():
        one = jnp.ones(2)
        result = jaxcg.minimize_batch(
            lambda x, c: jnp.sum((x - c * one) ** 2), 0 * ROWS, ROWS, **PLAIN
        )
        return result, weakref.ref(one)

    with jax.enable_x64(False):
        result, captured = solve()
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, ROWS, atol=1e-5)
    while gc.collect():  # Each collection lets JAX's caches drop more.
        pass
    assert captured() is None


def test_an_empty_batch_has_an_empty_result():
    def solve(rows):
        return jaxcg.minimize_batch(jnp.dot, ROWS[0], rows, in_axes=(None, 0), lanes=4)

    result = jax.eval_shape(solve, ROWS[:0])
    assert (result.x.shape, result.status.shape) == ((0, 2), (0,))


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"args": ROWS[:2]}, ValueError, r"differ in length: \{'x0': 3, 'args\[0\]': 2\}"),
        ({"args": np.array(1.0)}, ValueError, r"axis 0 of args\[0\], whose shape is \(\)"),
        ({"args": ROWS[:2], "bounds": (np.zeros(3), None)}, ValueError, "None in in_axes"),
        ({"in_axes": 2}, ValueError, "axis 2 of x0"),
        ({"in_axes": None}, ValueError, "no batch"),
        ({"in_axes": (0, 0, 0)}, ValueError, "an entry for x0"),
        ({"in_axes": 0.0}, TypeError, "integers and None"),
        ({"schedule": "lane"}, ValueError, "Did you mean 'lanes'"),
        ({"schedule": None}, TypeError, "schedule"),
        ({"schedule": "loop", "lanes": 4}, ValueError, "no lanes"),
        ({"lanes": 0}, ValueError, "lanes"),
        ({"threads": 0}, ValueError, "threads"),
        ({"mesh": 4}, TypeError, "make_mesh"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"gtol": -1.0}, ValueError, "gtol"),
        ({"maxiter": 5}, TypeError, "maxiter"),
        ({}, TypeError, "must return a scalar"),
    ],
)
def test_bad_input_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize_batch(lambda x, *args: x, ROWS, **keywords)
