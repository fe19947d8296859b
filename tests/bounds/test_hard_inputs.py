"""Objectives that are singular at a bound, and boxes that are empty, flat, narrow or huge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import jaxcg
from jaxcg import Status
from tests.bounds._recording import Recorder, assert_within

INF = np.inf
COSTS = np.linspace(-2, 8, 6)


def entropy(log):
    return lambda x, y: jnp.sum(log(x) + COSTS.astype(x.dtype) * x)


# The objective of a number and a second one, its start, its bounds and its minimiser.
CASES = {
    "NaN past the bound": (
        lambda x, y: -x + (0.9 - x) ** 1.5,
        (0.3, 0),
        (0, 0),
        (0.9, 0),
        (0.9, 0),
    ),
    "infinite outward gradient": (
        lambda x, y: jnp.sqrt(x) + (y - 2) ** 4 + (y - 2) ** 2,
        *((1, 0), (0, 0), (10, 10), (0, 2)),
    ),
    "infinite on the bound": (lambda x, y: 10 * x - jnp.log(x), (5, 0), (0, 0), (10, 0), (0.1, 0)),
    "infinite at the start": (lambda x, y: 10 * x - jnp.log(x), (-1, 0), (0, 0), (10, 0), (0.1, 0)),
    "infinite inward gradient": (lambda x, y: x - 2 * x**0.5, (0, 0), (0, 0), (10, 0), (1, 0)),
    "start outside": (lambda x, y: x - jnp.log(x), (-3, 0), (2, 0), (INF, 0), (2, 0)),
    "fixed at a kink": (
        lambda x, y: jnp.sqrt(x**2) + (y - 3) ** 2,
        *((0, 0), (0, -INF), (0, INF), (0, 3)),
    ),
    "linear, from afar": (lambda x, y: 5e-6 * x, (1e12, 0), (0, 0), (INF, 0), (0, 0)),
    "linear, to afar": (lambda x, y: -x, (0, 0), (0, 0), (2.0**100, 0), (2.0**100, 0)),
    "narrow": (
        lambda x, y: (x - 4e-8) ** 2 + (y - 1) ** 2,
        *((0, 0), (0, 0), (1e-7, 1e-7), (4e-8, 1e-7)),
    ),
}
RECORDER = Recorder(
    lambda z, index: jax.lax.switch(index, [lambda z, c=c: c[0](*z) for c in CASES.values()], z)
)
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@precisions
@pytest.mark.parametrize("method", ["auto", "dai-kou", "prp+"])
def test_each_is_solved_without_leaving_the_box(method, dtype):
    for index, (name, (_, start, lower, upper, expected)) in enumerate(CASES.items()):
        bounds = (list(lower), list(upper))
        args = (np.int32(index),)
        result = jaxcg.minimize(
            RECORDER, np.array(start, dtype), args, method=method, bounds=bounds
        )
        assert result.success, name
        np.testing.assert_allclose(result.x, expected, rtol=1e-4, err_msg=name)
        assert_within(RECORDER.take(), lower, upper)


@precisions
@pytest.mark.parametrize("log", [lambda x: x * jnp.log(x), lambda x: xlogy(x, x)])
def test_entropy(log, dtype):
    fun = Recorder(entropy(log))
    result = jaxcg.minimize(fun, np.ones(6, dtype), (None,), bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-1 - COSTS), rtol=1e-3)
    assert_within(fun.take(), 0, INF)


def square(x):
    return jnp.sum(x**2)


@precisions
def test_with_every_variable_fixed_it_succeeds_at_once(dtype):
    result = jaxcg.minimize(square, np.zeros(2, dtype), bounds=([0.7, 2], [0.7, 2]))
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)
    np.testing.assert_array_equal(result.x, np.array([0.7, 2], dtype))
    np.testing.assert_array_equal(result.jac, 2 * result.x)


@precisions
def test_an_open_side_can_be_unbounded(dtype):
    assert jaxcg.minimize(lambda x: -x, dtype(1), bounds=(0, None)).status == Status.UNBOUNDED


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_bounds_are_rounded_inward(wrap):
    solve = wrap(lambda low: jaxcg.minimize(square, np.ones(2, np.float32), bounds=(low, 1)).x)
    least = np.nextafter(np.float32(0.7), np.float32(1))
    assert float(np.float32(0.7)) < 0.7 <= float(least)
    np.testing.assert_array_equal(solve(0.7), [least, least])
    assert (np.asarray(solve(1e-50)) > 0).all()


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        (({"a": 2, "b": None}, 1), ValueError, r"x0\['a'\].*lower is 2.0 and upper is 1.0"),
        ((None, {"a": 1, "b": [0, np.nan, 1]}), ValueError, r"x0\['b'\] at index \(1,\)"),
        ((INF, None), ValueError, r"No number lies within the bounds of x0\['a'\]"),
        (({"a": 0, "b": np.zeros(2)}, None), ValueError, r"lower bound of x0\['b'\] has shape"),
        (({"a": 0, "b": 0, "c": 0}, None), ValueError, r"x0\['c'\], which does not exist"),
        ((None, "one"), TypeError, r"upper bound of x0\['a'\] must be"),
        ((1j, None), TypeError, "a real number"),
        (0.0, ValueError, r"must be \(lower, upper\)"),
    ],
)
def test_a_mistake_names_the_leaf(bounds, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(lambda p: p["a"] ** 2, {"a": 1.0, "b": np.ones(3)}, bounds=bounds)


def test_complex_variables_are_refused():
    with pytest.raises(TypeError, match=r"x0\['z'\] is complex"):
        jaxcg.minimize(lambda p: abs(p["z"]), {"z": 1j}, bounds=(0, 1))


def test_traced_bounds_that_hold_no_point_are_a_failure():
    solve = jax.jit(lambda *sides: jaxcg.minimize(square, np.ones(2), bounds=sides))
    assert solve(0.5, 2.0).success
    for sides in [(2.0, 0.5), (np.nan, 1.0), (0.0, np.nan), (INF, INF)]:
        result = solve(*sides)
        assert result.status == Status.NON_FINITE and "bounds" in result.message


def test_scipys_form_is_not_misread_for_a_tree():
    with pytest.raises(ValueError, match="for one flat vector"):
        jaxcg.minimize(sum, (0.0, 0.0), bounds=[(0, 1), (2, 3)])


def test_a_member_that_fails_at_once_stays_in_the_box_while_it_waits():
    fun = Recorder(lambda x, weight: weight * jnp.sum(jnp.cosh(x)))
    options = {"in_axes": (None, 0), "bounds": (-1, 3), "lanes": 2, "gtol": 1e-9}
    result = jaxcg.minimize_batch(fun, np.arange(1.0, 3), np.array([np.nan, 1]), **options)
    assert result.status.tolist() == [Status.NON_FINITE, Status.CONVERGED]
    assert_within(fun.take(), -1, 3)
