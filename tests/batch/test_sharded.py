"""One problem whose variables or data are sharded over four simulated devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.batch._hlo import collectives

THETA = {"matrix": np.linspace(1.5, 4, 1024).reshape(256, 4), "vector": np.linspace(2, 3, 512)}
SCALARS = 32  # More than a solve reduces at once, and fewer than any shard holds.

meshes = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=lambda k: k.name)


def fun(x, theta):
    return sum(jnp.sum(jnp.exp(x[name]) - theta[name] * x[name]) for name in theta)


def shard(kind, tree):
    return jax.device_put(tree, NamedSharding(jax.make_mesh((4,), ("a",), (kind,)), P("a")))


def inputs(kind):
    return shard(kind, (jax.tree.map(np.zeros_like, THETA), THETA))


def assert_stays_sharded(compiled, found, expected):
    communication = collectives(compiled)
    assert {kind for kind, _ in communication} == {"all-reduce"}
    assert max(count for _, count in communication) <= SCALARS
    for name, leaf in found.items():
        assert leaf.sharding.shard_shape(leaf.shape)[0] == len(leaf) // 4
        np.testing.assert_allclose(leaf, expected(THETA[name]), atol=1e-6)


@meshes
def test_minimize_and_its_derivative_reduce_only_scalars(kind):
    def total(x0, theta):
        x = jaxcg.minimize(fun, x0, theta, gtol=1e-8).x
        return sum(jnp.sum(leaf) for leaf in x.values()), x

    compiled = jax.jit(jax.grad(total, 1, has_aux=True)).lower(*inputs(kind)).compile()
    slope, x = compiled(*inputs(kind))
    assert_stays_sharded(compiled, x, np.log)
    assert_stays_sharded(compiled, slope, np.reciprocal)


@meshes
def test_cg_reduces_only_scalars(kind):
    optimiser = jaxcg.cg()

    def step(x, state, theta):
        value, grad = jax.value_and_grad(fun)(x, theta)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=lambda x: fun(x, theta)
        )
        return optax.apply_updates(x, updates), state

    x, theta = inputs(kind)
    state, step = optimiser.init(x), jax.jit(step)
    for _ in range(30):
        x, state = jax.block_until_ready(step(x, state, theta))
    assert_stays_sharded(step.lower(x, state, theta).compile(), x, np.log)


def test_the_data_may_be_sharded_while_the_variables_are_not():
    times = np.linspace(0, 1, 64)
    result = jaxcg.minimize(
        lambda x, t: jnp.sum((x[0] * t + x[1] - t**2) ** 2),
        np.zeros(2),
        shard(AxisType.Explicit, times),
        preconditioner=lambda v: v / 64,
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.polyfit(times, times**2, 1))


def test_vmap_over_problems_whose_variables_are_sharded():
    mesh = jax.make_mesh((4,), ("a",), (AxisType.Explicit,))
    theta = jax.device_put(THETA["vector"].reshape(2, -1), NamedSharding(mesh, P(None, "a")))

    def solve(theta):
        return jaxcg.minimize(fun, {"v": 0 * theta}, {"v": theta}, method="hs", gtol=1e-8).x["v"]

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(theta), np.log(theta), atol=1e-6)
