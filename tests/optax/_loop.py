"""A problem with a known answer, and the loop of `optax.lbfgs`'s documentation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

TARGET = {"a": np.array([1.0, -2.0, 0.5]), "b": np.array([[3.0, -1.0]])}
WEIGHTS = {"a": np.array([1.0, 4.0, 9.0]), "b": np.array([[2.0, 6.0]])}


def bowl(params, target=TARGET):
    """Convex, not quadratic, and least at `target`."""
    errors = jax.tree.map(lambda p, t: p - jnp.asarray(t, p.dtype), params, target)
    return sum(jnp.sum(WEIGHTS[k].astype(e.dtype) * e**2 + e**4) for k, e in errors.items())


def start(dtype=jnp.float64):
    return jax.tree.map(lambda t: jnp.zeros(t.shape, dtype), TARGET)


def types(tree):
    """Structure, shapes, dtypes and weak types."""
    return jax.tree.map(jax.typeof, tree)


def stepper(opt, loss=bowl, reuse=True):
    """One compiled update. It fails if it changes the state's types, or is compiled twice."""
    traces = []

    @jax.jit
    def step(params, state, **data):
        traces.append(None)
        assert len(traces) == 1
        if reuse:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **data)
        else:
            value, grad = jax.value_and_grad(loss)(params, **data)
        grad = jax.tree.map(jnp.conj, grad)
        updates, new = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **data
        )
        assert types(new) == types(state)
        return optax.apply_updates(params, updates), new

    return step


def repeat(step, params, state, count, **data):
    for _ in range(count):
        params, state = step(params, state, **data)
    return params, state


def solve(opt, loss=bowl, params=None, count=60, reuse=True):
    params = start() if params is None else params
    return repeat(stepper(opt, loss, reuse), params, opt.init(params), count)


def assert_close(found, expected, atol=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=atol), found, expected)


def assert_equal(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)
