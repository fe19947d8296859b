"""`Solver` is `minimize`, one iteration at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.quick

START = {"a": np.array([-1.2, 0.5]), "b": np.array([[1.0], [2.0]])}


def valley(x, steepness):
    value = jnp.sum(steepness * (x["b"][:, 0] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2)
    return value, [x["a"], value]


SOLVER = jaxcg.Solver(valley, has_aux=True, history=100)


@pytest.fixture(scope="module")
def states():
    states = [SOLVER.init(START, 100.0)]
    while not states[-1].done:
        states.append(SOLVER.step(states[-1], 100.0))
    return states


def test_init_evaluates_the_start(states):
    state = states[0]
    assert (state.nit, state.nfev, state.njev, state.status) == (0, 1, 1, Status.RUNNING)
    assert not state.success and "running" in state.message
    assert state.fun == pytest.approx(100 * (0.44**2 + 1.75**2) + 2.2**2 + 0.5**2)
    np.testing.assert_allclose(state.jac["b"], [[-88], [350]])
    jax.tree.map(np.testing.assert_array_equal, state.x, START)


def test_a_step_is_one_iteration(states):
    *running, last = states
    assert [int(state.nit) for state in running] == list(range(len(running)))
    assert last.success and last.nit <= len(running)
    for state in running[1:]:
        assert state.fun == state.aux[1] == last.history.fun[state.nit - 1]


def test_steps_arrive_where_minimize_does(states):
    result = jaxcg.minimize(valley, START, (100.0,), has_aux=True, history=100)
    assert jax.tree.structure(result) == jax.tree.structure(states[-1].result)
    jax.tree.map(np.testing.assert_array_equal, result, states[-1].result)


def test_a_finished_state_stays_as_it_is(states):
    jax.tree.map(np.testing.assert_array_equal, SOLVER.step(states[-1], 100.0), states[-1])


def test_a_state_keeps_its_types(states):
    first, last = (jax.tree.map(jax.typeof, state) for state in (states[0], states[-1]))
    assert jax.tree.flatten(first) == jax.tree.flatten(last)


def test_a_batch_of_loops_under_jit():
    solver = jaxcg.Solver(valley, has_aux=True, method="prp-wyl", gtol=1e-8)

    def solve(steepness):
        state = solver.init(START, steepness)
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, steepness), state)

    states = jax.jit(jax.vmap(solve))(jnp.array([1, 100, np.nan]))
    assert states.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    assert states.nit[2] == 0 < states.nit[0] < states.nit[1]
    np.testing.assert_allclose(states.x["b"][:2], 1, atol=1e-6)


def test_step_refuses_what_is_not_its_own_state(states):
    with pytest.raises(TypeError, match="state from init"):
        SOLVER.step(START, 100.0)
    with pytest.raises(ValueError, match="does not fit this solver"):
        jaxcg.Solver(valley, has_aux=True, method="fr").step(states[0], 100.0)
