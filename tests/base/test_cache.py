"""Repeated calls compile once, never reuse a stale program, and keep nothing alive."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg._base import _cache, _traced
from tests._libraries import import_nnx

TARGET = 1.0
PLAIN = {"method": "prp+", "gtol": 1e-9}  # A small program, where any solver will do.


def square(x, centre):
    return jnp.sum((x - centre) ** 2)


# Each of these returns an objective, its args, and a function that moves its minimiser from 1 to 5.


def nnx_weights(monkeypatch):
    model = import_nnx().Param(jnp.ones(()))
    return lambda x: square(x, model[...]), (), lambda: model.__setitem__(..., 5.0)


class Settings:
    centre = 1.0

    def read_global(self):
        return TARGET


def attribute_in_args(monkeypatch):
    settings = Settings()
    return lambda x, s: square(x, s.centre), (settings,), lambda: setattr(settings, "centre", 5.0)


def module_attribute(monkeypatch):
    config = types.ModuleType("config")
    config.target = 1.0
    return lambda x: square(x, config.target), (), lambda: setattr(config, "target", 5.0)


def global_of_a_helper(monkeypatch):
    helper = Settings()
    return (
        lambda x: square(x, helper.read_global()),
        (),
        lambda: monkeypatch.setitem(globals(), "TARGET", 5.0),
    )


def column_in_place(monkeypatch):
    table = np.ones((2000, 100))
    return (
        lambda x: square(x, jnp.mean(jnp.asarray(table)[:, 37])),
        (),
        lambda: table[:, 37].fill(5),
    )


def number_inside_a_loop(monkeypatch):
    steps = [0.25]

    def fun(x):
        return square(x, jax.lax.fori_loop(0, 4, lambda _, total: total + steps[0], 0.0))

    return fun, (), lambda: steps.insert(0, 1.25)


def parameter_of_an_equation(monkeypatch):
    table, place = jnp.array([1.0, 5.0]), [0]
    return lambda x: square(x, table[place[0] : place[0] + 1].sum()), (), lambda: place.insert(0, 1)


def new_jitted_function(monkeypatch):
    def reader(centre):
        return jax.jit(lambda: jnp.sum(centre))

    readers = [reader(jnp.ones(1))]
    return (
        lambda x: square(x, readers[0]()),
        (),
        lambda: readers.insert(0, reader(jnp.full(1, 5.0))),
    )


CHANGES = [
    nnx_weights,
    attribute_in_args,
    module_attribute,
    global_of_a_helper,
    column_in_place,
    number_inside_a_loop,
    parameter_of_an_equation,
    new_jitted_function,
]


def by_minimize(fun, args):
    return lambda: jaxcg.minimize(fun, 0.0, args, **PLAIN).x


def by_batch(fun, args):
    return lambda: jaxcg.minimize_batch(fun, np.zeros(2), args, **PLAIN).x[1]


def by_solver(fun, args):
    solver = jaxcg.Solver(fun, **PLAIN)
    return lambda: solver.step(solver.init(0.0, *args), *args).x


def by_optax(fun, args):
    opt, x = jaxcg.cg("prp+", value_fn=lambda x: fun(x, *args)), jnp.zeros(())

    def solve():
        value, grad = jax.value_and_grad(fun)(x, *args)
        return optax.apply_updates(x, opt.update(grad, opt.init(x), x, value=value, grad=grad)[0])

    return solve


@pytest.mark.parametrize("front_end", [by_minimize, by_batch, by_solver, by_optax])
def test_a_call_solves_what_the_objective_computes_now(front_end, monkeypatch):
    # Every kind of change goes through `minimize`, and the others share its way of tracing.
    for change in CHANGES if front_end is by_minimize else CHANGES[:5]:
        fun, args, move = change(monkeypatch)
        solve = front_end(fun, args)
        assert solve() == pytest.approx(1), change.__name__
        move()
        assert solve() == pytest.approx(5), change.__name__


def test_a_column_changed_in_place_is_seen_after_conversion_to_float32():
    table = np.ones((2000, 100))

    def fun(x):
        return square(x, jnp.mean(jnp.asarray(table)[:, 37]))

    with jax.enable_x64(False):
        assert jaxcg.minimize(fun, 0.0, method="prp+").x == pytest.approx(1)
        table[:, 37] = 5
        assert jaxcg.minimize(fun, 0.0, method="prp+").x == pytest.approx(5)


def test_derivatives_are_those_of_the_new_problem():
    settings = Settings()

    def fun(x):
        return square(x, settings.centre)

    def solution(centre):
        settings.centre = centre
        return jaxcg.minimize(fun, 0.0, **PLAIN).x

    assert solution(1.0) == pytest.approx(1)
    assert jax.value_and_grad(solution)(5.0) == pytest.approx((5, 1))


def program_of(fun):
    return _traced.trace("fun", lambda x: (fun(x), None), 0.0).program


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_custom_rule_is_part_of_a_program(wrap):
    def with_slope(slope):
        fun = jax.custom_jvp(lambda x: 2 * x)
        fun.defjvp(lambda primals, tangents: (fun(*primals), slope * tangents[0]))
        return wrap(fun)

    one, three = with_slope(1.0), with_slope(3.0)
    assert program_of(one) == program_of(one) != program_of(three)


def rule_in_forward_mode(slope):
    h = jax.custom_jvp(lambda theta: theta)
    h.defjvp(lambda primals, tangents: (h(*primals), slope[0] * tangents[0]))
    return h


def rule_in_reverse_mode(slope):
    h = jax.custom_vjp(lambda theta: theta)
    h.defvjp(lambda theta: (theta, None), lambda _, weight: (slope[0] * weight,))
    return h


def one_solution(fun, theta):
    return jaxcg.minimize(fun, 0.0, (theta,), **PLAIN).x


def first_of_batch(fun, theta):
    return jaxcg.minimize_batch(fun, np.zeros(2), (theta,), in_axes=(0, None), **PLAIN).x[0]


@pytest.mark.parametrize("solution", [one_solution, first_of_batch])
@pytest.mark.parametrize("make", [rule_in_forward_mode, rule_in_reverse_mode])
def test_a_rule_that_only_the_solutions_derivative_uses_is_read_anew(make, solution, compilations):
    slope = [1.0]
    h = make(slope)

    def fun(x, theta):
        return square(x, h(theta))

    for slope[0] in (1.0, -3.0, -3.0):
        compilations.clear()
        assert jax.grad(solution, 1)(fun, 2.0) == pytest.approx(slope[0])
    assert not compilations


@pytest.mark.parametrize("front_end", [by_minimize, by_batch, by_optax])
def test_the_kind_of_random_numbers_is_part_of_a_program(front_end):
    def target():
        return jax.random.bits(jax.random.key(0), (2,), "uint32")[1].astype(float) / 2**32

    solve, found = front_end(lambda x: square(x, target()), ()), set()
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert solve() == pytest.approx(target())
            found.add(float(target()))
    assert len(found) == 2


def test_a_callback_is_part_of_a_program():
    def calling(host):
        def fun(x):
            jax.debug.callback(lambda x: host(x), x)
            return x

        return fun

    first, second = calling(print), calling(repr)
    assert program_of(first) == program_of(first) != program_of(second)


def test_the_users_formula_and_preconditioner_are_read_anew():
    settings = {"beta": 0.0, "weights": np.ones(2)}
    options = {
        "method": lambda p: settings["beta"] * p.g_g / p.g0_g0,
        "preconditioner": lambda v: v / settings["weights"],
        "gtol": 1e-9,
    }

    def iterations():
        return jaxcg.minimize(lambda x: x[0] ** 2 + 9 * x[1] ** 2, np.ones(2), **options).nit

    assert iterations() > 2
    settings["beta"] = 1.0
    assert iterations() == 2
    settings["weights"] = np.array([1.0, 9.0])
    assert iterations() == 1


def test_two_hundred_fresh_closures_compile_once_and_leave_nothing_behind(compilations):
    def solve(index):
        data, weight = np.array([index, -index], float), 1.0 + index
        result = jaxcg.minimize(
            lambda x: weight * jnp.sum(jnp.logaddexp(x - data, data - x).clip(0)),
            np.ones(2),
            gtol=1e-6 / (1 + index),
            max_iter=100 + index,
        )
        np.testing.assert_allclose(result.x, data, atol=1e-6)

    solve(0)
    assert compilations
    compilations.clear()
    gc.collect()
    programs, arrays = len(_cache._programs), len(jax.live_arrays())
    for index in range(1, 200):
        solve(index)
    gc.collect()
    assert not compilations
    assert len(_cache._programs) <= programs and len(jax.live_arrays()) <= arrays


@pytest.mark.parametrize("keywords", [{}, {"lanes": 2}], ids=["threads", "lanes"])
def test_a_batch_of_a_fresh_closure_compiles_once(keywords, compilations):
    for shift in (1.0, 2.0, 3.0):
        compilations.clear()
        result = jaxcg.minimize_batch(
            lambda x, c, shift=shift: square(x, c + shift),
            np.zeros(3),
            np.arange(3.0),
            **keywords,
            **PLAIN,
        )
        np.testing.assert_allclose(result.x, np.arange(3) + shift)
    assert not compilations


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_solve_keeps_none_of_the_users_data_alive(wrap):
    def solve():
        data = jnp.arange(3.0)
        assert jaxcg.minimize(wrap(lambda x: square(x, data)), np.zeros(3), **PLAIN).success
        return weakref.ref(data)

    reference = solve()
    while gc.collect():  # Each collection lets JAX's caches drop more.
        pass
    assert reference() is None


def test_no_tracer_leaks():
    def solution(centre):
        return jaxcg.minimize(lambda x, c: square(x, c + centre), 0.0, (centre,), **PLAIN).x

    with jax.checking_leaks():
        assert solution(jnp.ones(())) == pytest.approx(2)
        assert jax.jit(jax.grad(solution))(1.0) == pytest.approx(2)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(_cache, "_programs", type(_cache._programs)())
    monkeypatch.setattr(_cache, "_CAPACITY", 3)
    assert [_cache.call(jnp.full, size, 1.0).size for size in range(6)] == list(range(6))
    assert len(_cache._programs) == 3


def test_args_are_traced_only_as_far_as_the_objective_allows():
    def value(fun, *args):
        return _traced.trace("fun", fun, 0.0, *args)(0.0)

    power = jax.jit(lambda x, exponent: x + 2**exponent, static_argnums=1)
    mask = np.array([True, False, True])
    assert value(lambda x, data, mask: x + jnp.sum(data[mask]), np.arange(3.0), mask) == 2
    assert value(lambda x, data: x + np.median(data), np.arange(3.0)) == 1
    assert value(lambda x, data: data[x.astype(int)], np.arange(3.0) + 4) == 4
    assert value(power, 3.0) == 8
    assert [value(lambda x, flag: x + int(type(flag) is bool), f) for f in (1, True)] == [0, 1]
