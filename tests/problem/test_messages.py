"""Mistakes that people make by habit, and what they are told."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxcg

pytestmark = pytest.mark.quick


def of_likelihood(*inputs):
    return jaxcg.uncertainty(*inputs, kind="likelihood")


def distance(x, y):
    return jnp.sum((x - y) ** 2)


@pytest.mark.parametrize(
    "table", [pandas.Series([1.0, 2.0]), pandas.DataFrame(np.eye(2))], ids=type
)
@pytest.mark.parametrize("front_end", [jaxcg.minimize, jaxcg.minimize_batch, of_likelihood])
def test_a_table_in_args_is_told_to_be_an_array(front_end, table):
    with pytest.raises(TypeError, match=f"holds a {type(table).__name__}.*to_numpy"):
        front_end(distance, np.zeros(2), (table,))


def test_a_table_that_the_objective_converts_itself_is_fine():
    table = pandas.DataFrame({"y": [1.0, 2.0]})
    result = jaxcg.minimize(
        lambda x, t: distance(x, t["y"].to_numpy()), np.zeros(2), table, gtol=1e-9
    )
    np.testing.assert_allclose(result.x, [1, 2])


def test_a_forgotten_in_axes_is_named_when_there_are_bounds():
    with pytest.raises(ValueError, match="None in in_axes"):
        jaxcg.minimize_batch(distance, np.zeros(2), np.ones((5, 2)), bounds=(np.zeros(2), None))


def test_keys_that_bounds_leave_out_are_free():
    def fun(p):
        return (p["a"] + 1) ** 2 + (p["b"] + 1) ** 2

    result = jaxcg.minimize(fun, {"a": 1.0, "b": 1.0}, bounds=({"a": 0}, None), gtol=1e-9)
    assert result.x == pytest.approx({"a": 0, "b": -1})
