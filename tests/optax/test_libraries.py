"""Flax, Equinox and Optimistix, each fitting a linear model whose answer is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from flax import linen
from flax.training.train_state import TrainState

import jaxcg
from tests._libraries import import_nnx
from tests.optax._loop import TARGET, assert_close, bowl, start, types

INPUTS = np.random.default_rng(0).normal(size=(20, 3))
KERNEL, BIAS = np.array([[1.0], [-2.0], [0.5]]), np.array([0.25])
OUTPUTS = INPUTS @ KERNEL + BIAS


def error(predictions):
    return jnp.mean((predictions - OUTPUTS) ** 2)


def test_nnx_optimizer():
    nnx = import_nnx()
    model = nnx.Linear(3, 1, param_dtype=float, rngs=nnx.Rngs(0))
    optimizer, graph = nnx.Optimizer(model, jaxcg.cg(), wrt=nnx.Param), nnx.graphdef(model)
    before, traces = types(nnx.as_pure(optimizer.opt_state)), []

    def loss(params, inputs):
        return error(nnx.merge(graph, params)(inputs))

    @nnx.jit
    def step(model, optimizer, inputs):
        traces.append(None)
        value, grad = nnx.value_and_grad(lambda model: error(model(inputs)))(model)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss, inputs=inputs)

    for _ in range(12):
        step(model, optimizer, INPUTS)
    assert_close((model.kernel[...], model.bias[...]), (KERNEL, BIAS))
    assert (types(nnx.as_pure(optimizer.opt_state)), len(traces)) == (before, 1)


def test_linen_train_state_with_a_parameter_called_value():
    class Model(linen.Module):
        @linen.compact
        def __call__(self, inputs):
            return linen.Dense(1, param_dtype=float, name="value")(inputs)

    def loss(params):
        return error(Model().apply({"params": params}, INPUTS))

    params = {"value": {"kernel": jnp.zeros((3, 1)), "bias": jnp.zeros(1)}}
    train = TrainState.create(apply_fn=None, params=params, tx=jaxcg.cg("hs", value_fn=loss))
    before, traces = types(train.opt_state), []

    @jax.jit
    def step(train):
        traces.append(None)
        return train.apply_gradients(grads=jax.grad(loss)(train.params))

    for _ in range(4):  # Conjugate directions end a quadratic in as many steps as it has variables.
        train = step(train)
    assert_close(train.params["value"], {"kernel": KERNEL, "bias": BIAS})
    assert (types(train.opt_state), len(traces)) == (before, 1)


def test_equinox_module():
    key = jax.random.key(0)
    model = eqx.nn.Sequential([eqx.nn.Linear(3, 1, key=key), eqx.nn.Lambda(lambda y: y)])
    opt, traces = jaxcg.cg("hager-zhang"), []
    state = first = opt.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        traces.append(None)
        params, rest = eqx.partition(model, eqx.is_inexact_array)

        def loss(params):
            return error(jax.vmap(eqx.combine(params, rest))(INPUTS))

        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    for _ in range(12):
        model, state = step(model, state)
    assert_close((model[0].weight.T, model[0].bias), (KERNEL, BIAS))
    assert (types(state), len(traces)) == (types(first), 1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:(equinox|optimistix|lineax)")
def test_optimistix_minimiser():
    solver, traces = optx.OptaxMinimiser(jaxcg.cg(), rtol=1e-10, atol=1e-10), []

    @jax.jit
    def fit(target):
        traces.append(None)
        return optx.minimise(bowl, solver, start(), args=target, max_steps=100, throw=False)

    for target in (TARGET, jax.tree.map(np.negative, TARGET)):
        solution = fit(target)
        assert solution.result == optx.RESULTS.successful
        assert_close(solution.value, target)
    assert types(solution.state.opt_state) == types(jaxcg.cg().init(start()))
    assert len(traces) == 1
