"""Repeated calls compile once, never reuse a stale program, and keep nothing alive."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._base import _cache

OFFSET = 1.0
T = 0  # Also the name of an attribute of arrays.


def apply(fun, *args):
    """Stands in for a solve, which would take a hundred times as long to compile."""
    return fun(*args)


def call(fun, *args):
    return _cache.call(apply, fun, *args)


def test_two_hundred_solves_compile_once():
    traces = []

    def fun(x, centre, weight):
        traces.append(1)
        return weight * jnp.sum((x - centre) ** 2)

    for i in range(200):
        centre = np.array([i, -i], float)
        result = jaxcg.minimize(
            fun, np.ones(2), (centre, 1.0 + i), gtol=1e-6 / (1 + i), max_iter=100 + i
        )
        np.testing.assert_allclose(result.x, centre, atol=1e-6)
    assert len(traces) == 1


def test_a_solve_keeps_neither_its_closure_nor_the_data_in_it():
    def solve():
        data = jnp.arange(3.0)
        assert jaxcg.minimize(lambda x: jnp.sum((x - data) ** 2), np.zeros(3), gtol=1e-6).success
        return weakref.ref(data)

    before = set(_cache._entries)
    reference = solve()
    gc.collect()
    assert set(_cache._entries) <= before
    assert reference() is None


def test_fresh_closures_do_not_accumulate():
    before = len(_cache._entries)
    for i in range(200):
        jax.eval_shape(lambda x, i=i: call(lambda x: x + i, x), 1.0)
    gc.collect()
    assert len(_cache._entries) <= before


def test_functions_that_stay_alive_are_bounded_too(monkeypatch):
    monkeypatch.setattr(_cache, "_entries", type(_cache._entries)())
    monkeypatch.setattr(_cache, "_CAPACITY", 3)
    functions = [functools.partial(jnp.add, i) for i in range(6)]
    assert [call(fun, 1) for fun in functions] == [1, 2, 3, 4, 5, 6]
    assert len(_cache._entries) == 3


def test_a_changed_global_is_noticed(monkeypatch):
    def fun(x):
        return x + OFFSET

    def outer(x):
        return fun(x)

    wrapped = jax.vmap(outer)
    assert call(outer, 0.0) == call(wrapped, np.zeros(1)) == 1
    monkeypatch.setitem(globals(), "OFFSET", 2.0)
    assert call(outer, 0.0) == call(wrapped, np.zeros(1)) == 2


def test_a_rebound_closure_variable_is_noticed():
    def fun(x):
        return x + data

    for i in range(3):
        data = jnp.array(float(i))
        assert call(fun, 0.0) == i


@pytest.mark.parametrize("size", [3, 10**6])
def test_a_refilled_numpy_array_is_noticed(size):
    data = np.zeros(size)

    def fun(x, data=data):
        return x + data[-1]

    assert call(fun, 0.0) == 0
    data[:] = 5
    assert call(fun, 0.0) == 5


@pytest.mark.parametrize("slots", [False, True])
def test_a_changed_attribute_is_noticed(slots):
    @dataclasses.dataclass(slots=slots, weakref_slot=slots)
    class Model:
        settings: dict

        def loss(self, x):
            return x + self.settings["offset"]

    model = Model({})
    for offset in (1.0, 2.0):
        model.settings["offset"] = offset
        assert call(model.loss, 0.0) == call(Model.loss, model, 0.0) == offset


def test_an_unrelated_global_compiles_nothing(monkeypatch):
    traces = []

    def fun(x):
        traces.append(1)
        return x.T

    for i in range(3):
        monkeypatch.setitem(globals(), "T", i)
        call(fun, np.ones(2))
    assert len(traces) == 1


def test_static_arguments_of_different_types_are_different():
    def fun(x, flag):
        return x + int(type(flag) is bool)

    assert [call(fun, 0.0, flag) for flag in (1, True)] == [0, 1]


def test_a_mask_is_made_static_once_while_data_stay_traced():
    traces, mask = [], np.array([True, False, True])

    def fun(data, mask):
        traces.append(1)
        return jnp.sum(data[mask])

    assert call(fun, np.ones(3), mask) == 2
    first = len(traces)
    assert call(fun, np.arange(3.0) + 1, mask) == 4
    assert len(traces) == first
    mask[1] = True
    assert call(fun, np.ones(3), mask) == 3


def test_an_array_that_goes_to_numpy_is_made_static():
    assert call(lambda x, data: x + np.median(data), jnp.zeros(()), np.arange(3.0)) == 1
