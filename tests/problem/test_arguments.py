"""Arguments as people write them, and the errors for those that cannot work."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg._problem import _variables

pytestmark = pytest.mark.quick


def distance(x):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(x))


def never_traced(x):
    raise AssertionError("Options are checked before anything is traced.")


class Pair(NamedTuple):
    first: object
    second: object


@pytest.mark.parametrize(
    ("x0", "shapes"),
    [
        (1.5, ()),
        (2, ()),
        (np.float64(2), ()),
        ([1, 2.5, np.float64(3)], (3,)),
        ([10**30, 1], (2,)),
        ([[1, 2], [3, 4]], (2, 2)),
        ([[1, 2], [3]], [(2,), (1,)]),
        (np.eye(2, dtype=int), (2, 2)),
        (jnp.arange(3), (3,)),
        ((1, 2), ((), ())),
        (Pair(1, [2, 3]), Pair((), (2,))),
        ([np.zeros(2), 1], [(2,), ()]),
    ],
    ids=repr,
)
def test_numbers_become_float_variables(x0, shapes):
    frame, variables = _variables.split(x0)
    assert all(variable.dtype == np.float64 for variable in variables)
    assert jax.tree.map(jnp.shape, frame.fill(variables)) == shapes


@pytest.mark.parametrize("x0", [[1, 2], np.array([1, 2]), np.array([1.0, 2.0])], ids=repr)
def test_a_vector_however_it_is_written(x0):
    np.testing.assert_allclose(jaxcg.minimize(distance, x0).x, [3.0, 3.0], strict=True)


def test_a_nested_start_with_holes():
    x0 = {"a": 1.5, "b": {"none": None, "empty": np.zeros((0, 2)), "matrix": np.eye(2, dtype=int)}}
    result = jaxcg.minimize(distance, x0)
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert result.x["b"]["empty"].shape == (0, 2)
    np.testing.assert_allclose(result.x["a"], 3)
    np.testing.assert_allclose(result.x["b"]["matrix"], np.full((2, 2), 3.0), strict=True)


@pytest.mark.parametrize("x0", [[], {}, None, np.zeros(0), "text", object()], ids=type)
def test_a_start_without_variables_is_refused(x0):
    with pytest.raises(ValueError, match="x0 has no variables"):
        jaxcg.minimize(never_traced, x0)


def test_in_a_module_only_inexact_arrays_move():
    class Model(eqx.Module):
        weight: jax.Array
        counter: jax.Array
        power: int
        rate: float
        activation: object

    def loss(model):
        return jnp.sum((model.activation(model.rate * model.weight) - 0.5) ** model.power)

    result = jaxcg.minimize(loss, Model(jnp.zeros(2), jnp.array(7), 2, 2.0, jnp.tanh))
    model = result.x
    assert result.success and (model.power, model.rate, model.activation) == (2, 2.0, jnp.tanh)
    assert model.counter == 7 and jnp.issubdtype(model.counter.dtype, jnp.integer)
    assert result.jac.counter is None
    np.testing.assert_allclose(model.weight, np.arctanh(0.5) / 2)


def test_one_array_as_args_and_a_value_of_shape_one():
    result = jaxcg.minimize(lambda x, c: jnp.sum((x - c) ** 2, keepdims=True), [0, 0], np.ones(2))
    assert result.success and result.fun.shape == ()
    np.testing.assert_allclose(result.x, 1)


def test_args_that_are_not_data():
    def fun(x, kind, negate, shape, mask, size, threshold, data):
        assert kind == "square" and threshold > 0
        target = (-data if negate else data)[mask].reshape(shape)[:size]
        return jnp.sum((x - target.ravel()) ** 2)

    mask = np.array([True, False, True, True, True])
    args = ("square", True, (2, 2), mask, np.int64(1), 0.5, np.arange(5.0))
    np.testing.assert_allclose(jaxcg.minimize(fun, [1, 1], args).x, [0, -2], atol=1e-12)


def test_aux_is_that_of_the_solution():
    result = jaxcg.minimize(lambda x: ((x - 4) ** 2, {"twice": 2 * x, "n": 1}), 0.0, has_aux=True)
    assert result.aux["twice"] == 2 * result.x == pytest.approx(8) and result.aux["n"] == 1


@pytest.mark.parametrize(
    ("written", "name"), [("PRP+", "prp+"), ("Hager_Zhang", "hager-zhang"), ("CG", "prp+")]
)
def test_method_names_as_people_spell_them(written, name):
    jaxcg.Solver(never_traced, method=written)
    assert jaxcg.methods.get(written).name == name


def test_an_unknown_method_lists_the_valid_ones_and_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'hager-zhang'") as error:
        jaxcg.minimize(never_traced, 0.0, method="hagar-zang")
    assert all(name in str(error.value) for name in jaxcg.methods.NAMES)


@pytest.mark.parametrize(
    ("fun", "options", "advice"),
    [
        (lambda x: x**2, {}, r"shape \(2,\).*jnp.sum"),
        (lambda x: jax.lax.complex(*x), {}, r"complex.*\.real"),
        (lambda x: (x[0], x), {}, "has_aux=True"),
        (lambda x: x[0], {"has_aux": True}, "must return a pair"),
        (lambda x: None, {}, "returned None"),
        (lambda x: jnp.sum(x > 0), {}, "floating-point"),
        (lambda x: np.sum(np.sin(x)), {}, "jax.numpy.*scipy_method"),
        (lambda x: math.exp(x[0]), {}, "jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], {}, "jnp.where"),
        (jnp.sum, {"preconditioner": lambda v: v[:1]}, "shaped like its argument"),
        (jnp.sum, {"preconditioner": np.sin}, "cannot trace preconditioner"),
        (3.0, {}, "fun must be a function"),
    ],
)
def test_a_function_that_cannot_work_gets_cause_and_cure(fun, options, advice):
    with pytest.raises(TypeError, match=advice):
        jaxcg.minimize(fun, np.ones(2), **options)


BAD_OPTIONS = {
    "gtol": [-1e-3, math.nan, "1e-3", [1e-3], 1j, True],
    "max_iter": [-1, 2.5, 2**31, 10**400, math.inf, math.nan, "10"],
    "max_evals": [-1, 0, 2**31],
    "history": [-1, 10**9, True, None],
    "memory": [-1, 10**6, 1.5],
    "norm": [1, "inf", None],
    "relative": [True, "yes"],
    "has_aux": [1, None],
    "progress": ["yes"],
    "callback": [3],
    "preconditioner": [np.eye(2)],
    "restart": [10, "powell"],
    "method": [3, "newton"],
    "line_search": ["goldstein", 0.5],
    "maxiter": [10],
    "tol": [1e-3],
}


@pytest.mark.parametrize("name", BAD_OPTIONS)
def test_a_bad_option_is_named(name):
    for value in BAD_OPTIONS[name]:
        with pytest.raises((TypeError, ValueError), match=name):
            jaxcg.minimize(never_traced, 0.0, **{name: value})
        with pytest.raises((TypeError, ValueError), match=name):
            jaxcg.Solver(never_traced, **{name: value})


@pytest.mark.parametrize("search", ["wolfe", "strong_wolfe", "hager_zhang"])
def test_constants_of_a_search_in_the_wrong_order(search):
    with pytest.raises(ValueError, match="c1 must be less than c2"):
        getattr(jaxcg.linesearch, search)(c1=0.3, c2=0.3)


def test_solver_suggests_the_keyword_that_was_meant():
    with pytest.raises(TypeError, match="Did you mean 'max_iter'"):
        jaxcg.Solver(never_traced, maxiter=3)
    with pytest.raises(TypeError, match="pass them to init"):
        jaxcg.Solver(never_traced, args=(1,))


def test_a_size_cannot_be_traced():
    with pytest.raises(TypeError, match="history cannot be traced"):
        jax.jit(lambda n: jaxcg.minimize(never_traced, 0.0, history=n))(3)


def test_each_status_has_its_own_message_and_scipy_s_code():
    assert len({status.message for status in Status}) == len(Status)
    first = [Status.CONVERGED, Status.MAX_ITER, Status.LINE_SEARCH_FAILED, Status.NON_FINITE]
    assert first == [0, 1, 2, 3]


def test_a_message_is_text_outside_jit_only():
    def result(status):
        return jaxcg.Result(0, 0, 0, None, status, 0, 0, 0, None)

    assert result(np.array([0, 5])).message == [Status.CONVERGED.message, Status.UNBOUNDED.message]
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda status: result(status).message)(0)
