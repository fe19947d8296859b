"""`max_time`, `Solver.run`, and going on under a larger limit."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

START = np.tile([-1.2, 1.0], 8)
NEVER = 10**9


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def limited(max_iter=NEVER, max_evals=NEVER, **options):
    """All limits share one program."""
    return jaxcg.Solver(valley, max_iter=max_iter, max_evals=max_evals, **options)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture(scope="module")
def first():
    return limited().init(START)


@pytest.fixture(scope="module")
def unbroken(first):
    return limited().run(first)


def test_a_run_ends_where_steps_do(first, unbroken):
    state = first
    while not state.done:
        state = limited().step(state)
    assert unbroken.success
    np.testing.assert_allclose(unbroken.x, 1, atol=1e-9)
    assert_same(state.result, unbroken.result)


def test_a_run_that_is_stopped_and_stored_at_every_turn_ends_there_too(first, unbroken, tmp_path):
    state, stops = limited().run(first, max_time=0), 0
    while not state.done:
        jaxcg.save_state(tmp_path / "state", state)
        state = jaxcg.load_state(tmp_path / "state", first)
        assert state.status == Status.MAX_TIME and not state.success
        state, stops = limited().run(state, max_time=0), stops + 1
    assert stops >= unbroken.nit
    assert_same(state.result, unbroken.result)


def test_a_step_after_the_time_limit_is_running_again(first):
    assert limited().step(limited().run(first, max_time=0)).status == Status.RUNNING


def test_a_state_that_ended_at_max_iter_goes_on_as_if_it_had_not(first, unbroken):
    ended = limited(max_iter=10).run(first)
    assert ended.done and ended.status == Status.MAX_ITER
    assert_same(limited(max_iter=10).step(ended), ended)
    assert limited(max_iter=11).run(ended).nit == 11
    assert_same(limited().run(ended).result, unbroken.result)


def test_a_state_that_ended_at_any_limit_goes_on_only_under_a_larger_one(first, unbroken):
    """The last limits fall in the finish."""
    nit, nfev = int(unbroken.nit), int(unbroken.nfev)
    limits = [{"max_evals": n} for n in (2, 11, 12, nfev - 2, nfev - 1)]
    for limit in (*limits, {"max_iter": 0}, {"max_iter": nit - 2}, {"max_iter": nit - 1}):
        ended = limited(**limit).run(first)
        assert ended.done
        assert_same(limited(**limit).run(ended), ended)
        last = limited().run(ended)
        assert last.success
        np.testing.assert_allclose(last.x, 1, atol=1e-9)


def test_minimize_stops_at_its_time_limit():
    def slow(x):
        def wait(zero):
            time.sleep(0.01)
            return zero

        zero = jax.lax.stop_gradient(0 * x[0])
        return valley(x) + jax.pure_callback(wait, zero, zero)

    def solve(seconds):
        return jaxcg.minimize(slow, START, method="fr", gtol=0.0, max_time=seconds)

    early, began = solve(0), time.monotonic()
    result, seconds = solve(0.3), time.monotonic() - began
    assert early.status == result.status == Status.MAX_TIME and "max_time" in result.message
    assert result.fun == pytest.approx(float(valley(result.x))) and result.fun <= early.fun
    # Each value takes 10 ms or more, however busy the machine is.
    assert seconds >= 0.3 and result.nfev <= 45


def test_max_time_is_refused_where_there_is_no_clock(first):
    with pytest.raises(TypeError, match="outside them"):
        jax.jit(lambda x: jaxcg.minimize(valley, x, max_time=1))(START)
    with pytest.raises(TypeError, match="outside them"):
        jax.jit(lambda state: limited().run(state, max_time=1))(first)
    with pytest.raises(TypeError, match=r"Only minimize and Solver\.run"):
        jaxcg.Solver(valley, max_time=1)
    with pytest.raises(ValueError, match="max_time must be"):
        jaxcg.minimize(valley, START, max_time=-1)


def test_a_batch_of_runs_under_jit():
    solver = jaxcg.Solver(lambda x, c: jnp.cosh(x - c), method="fr", gtol=1e-8)
    states = jax.jit(jax.vmap(lambda c: solver.run(solver.init(0.0, c), c)))(jnp.arange(3.0))
    assert states.success.all()
    np.testing.assert_allclose(states.x, np.arange(3), atol=1e-7)
