"""The stages against `minimize`, and against the formulas."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import methods
from tests.optax._loop import assert_close

STEPS = 14  # Enough to fill the memory of "auto", and to pass the restart of HS-CD.
X0 = np.array([-1.2, 1.0, -0.5, 0.8, 0.3, 1.5])


def rosenbrock(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def both(x0, **options):
    """The result of `minimize`, and the last point and every state of `cg`."""
    opt = jaxcg.cg(**options)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return (optax.apply_updates(x, updates), state), state

    (x, _), states = jax.lax.scan(step, (x0, opt.init(x0)), length=STEPS)
    return (
        jaxcg.minimize(rosenbrock, x0, gtol=0.0, max_iter=STEPS, history=STEPS, **options),
        x,
        states,
    )


def assert_same_path(result, x, states):
    assert result.nit == STEPS
    np.testing.assert_allclose(states.value, result.history.fun, rtol=1e-8)
    np.testing.assert_allclose(states.learning_rate, result.history.step_size, rtol=1e-7)
    assert_close(x, result.x, 1e-9)
    # The first evaluation is made by `value_and_grad_from_state`.
    assert states.nfev[-1] + 1 <= result.nfev
    assert states.njev[-1] + 1 <= result.njev


def defaults(name):
    method = methods.get(name)
    return method._line_search, method._restart


@functools.cache
def program(family):
    """Methods that differ only in their formula share a program, which picks one by its index."""
    members = [methods.get(name) for name in family]

    def rule(products, index):
        table = jnp.array([member.coefficients(products) for member in members])
        return tuple(table[index.astype(int)])

    def run(x0, index):
        return both(x0, method=dataclasses.replace(members[0], _rule=rule, _constants=(index,)))

    return jax.jit(run)


@pytest.mark.parametrize("name", methods.NAMES)
def test_cg_follows_minimize(name):
    family = tuple(other for other in methods.NAMES if defaults(other) == defaults(name))
    assert_same_path(*program(family)(X0, family.index(name)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "method": "prp+",
            "line_search": jaxcg.linesearch.hager_zhang(c2=0.5, probe=False),
            "memory": 2,
            "restart": jaxcg.Restart(every=5),
            "preconditioner": lambda v: v / np.arange(1.0, 7.0),
        },
    ],
    ids=["auto", "every option"],
)
def test_cg_follows_minimize_with(options):
    assert_same_path(*jax.jit(functools.partial(both, **options))(X0))


@pytest.fixture(scope="module")
def fletcher_reeves():
    opt = jaxcg.scale_by_cg("fr")
    g0, g1 = np.array([2.0, 1.0]), np.array([0.5, -1.5])
    first, state = opt.update(g0, opt.init(np.zeros(2)), np.zeros(2))
    return g0, g1, first, lambda x, g=g1: opt.update(g, state, x)[0]


def test_direction_keeps_the_sign_of_the_gradient(fletcher_reeves):
    g0, g1, first, second = fletcher_reeves
    assert_close(first, g0, 0)
    assert_close(second(-0.3 * g0), g1 + (g1 @ g1) / (g0 @ g0) * g0, 1e-15)


@pytest.mark.parametrize("x", [[0.0, 0.0], [0.6, 0.3], [-0.6, 0.0]], ids=["none", "back", "aside"])
def test_direction_restarts_after_any_other_step(fletcher_reeves, x):
    _, g1, _, second = fletcher_reeves
    assert_close(second(np.array(x)), g1, 0)


def test_direction_learns_the_step_size():
    opt = jaxcg.scale_by_cg(methods.dai_liao(t=0.5))
    g0, g1 = np.array([2.0, 1.0]), np.array([0.5, -1.5])
    d, y, s = -g0, g1 - g0, -0.3 * g0
    _, state = opt.update(g0, opt.init(np.zeros(2)), np.zeros(2))
    assert_close(opt.update(g1, state, s)[0], g1 - (g1 @ y - 0.5 * g1 @ s) / (d @ y) * d, 1e-15)


@pytest.fixture(scope="module")
def search():
    opt, grad = jaxcg.scale_by_wolfe_linesearch(c2=0.01), jax.grad(rosenbrock)(X0)
    keywords = {"value": rosenbrock(X0), "grad": grad, "value_fn": rosenbrock}
    return np.asarray(grad), lambda direction: opt.update(direction, opt.init(X0), X0, **keywords)


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e60])
def test_search_meets_the_strong_wolfe_conditions(search, length):
    grad, along = search
    direction = -length * grad * np.arange(1.0, 7.0)
    step, state = along(direction)
    assert_close(step, state.learning_rate * direction, 1e-15)
    value, new = jax.jit(jax.value_and_grad(rosenbrock))(X0 + step)
    assert value <= rosenbrock(X0) + 1e-4 * grad @ step
    assert abs(new @ step) <= 0.01 * abs(grad @ step)
    assert_close((state.value, state.grad), (value, new), 1e-12)


@pytest.mark.parametrize(
    ("factor", "status"),
    [(1.0, "LINE_SEARCH_FAILED"), (0.0, "LINE_SEARCH_FAILED"), (np.nan, "NON_FINITE")],
)
def test_search_refuses_a_direction_that_is_not_downhill(search, factor, status):
    grad, along = search
    step, state = along(factor * grad)
    assert not step.any()
    assert (state.status, state.nfev, state.learning_rate) == (jaxcg.Status[status], 0, 0)
