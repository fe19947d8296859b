"""Batches on four simulated devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from tests.batch._hlo import collectives

pytestmark = pytest.mark.quick

EXPLICIT, AUTO = AxisType.Explicit, AxisType.Auto
START = np.zeros(2)

# The smallest program that solves to full accuracy, where the solver is not what is tested.
minimize = functools.partial(jaxcg.minimize, method="prp+", gtol=1e-10)
minimize_batch = functools.partial(jaxcg.minimize_batch, method="prp+", gtol=1e-10)


def fun(x, own, shared=1.0):
    """Least at `log(own * shared)`."""
    return jnp.sum(jnp.exp(x) - own * shared * x), {"twice": 2 * x, "constant": jnp.int32(3)}


def data(size):
    return np.linspace(1.5, 9, 2 * size).reshape(size, 2)


def make_mesh(*types):
    return jax.make_mesh((4,) if len(types) == 1 else (2, 2), ("a", "b")[: len(types)], types)


def by_row(mesh, array):
    return jax.device_put(array, NamedSharding(mesh, P("a")))


@pytest.mark.parametrize(
    ("types", "size", "schedule"),
    [((EXPLICIT,), 7, "loop"), ((AUTO,), 8, "lanes"), ((EXPLICIT, AUTO), 3, "loop")],
)
def test_a_mesh_gives_the_answers_in_order_with_no_communication_in_the_loop(types, size, schedule):
    def solve(own):
        return minimize_batch(
            fun, START, own, in_axes=(None, 0), has_aux=True, schedule=schedule, mesh=mesh
        )

    mesh, own = make_mesh(*types), data(size)
    own[1] = np.nan
    compiled = jax.jit(solve).lower(own).compile()
    result = jax.device_get(compiled(own))
    np.testing.assert_array_equal(result.success, np.arange(size) != 1)
    np.testing.assert_allclose(result.x, np.nan_to_num(np.log(own)), atol=1e-9)
    np.testing.assert_allclose(result.aux["twice"], 2 * result.x)
    assert not collectives(compiled, within_loops=size % 4 != 0)


def test_a_sharded_batch_is_solved_where_it_lies(capsys):
    own = by_row(make_mesh(EXPLICIT), data(8))
    result = minimize_batch(fun, START, own, in_axes=(None, 0), has_aux=True, progress=True)
    assert result.x.sharding.shard_shape((8, 2)) == (2, 2)
    np.testing.assert_allclose(result.x, np.log(data(8)))
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("#] 8/8 problems\n")


def test_derivatives_pass_through_an_uneven_batch_on_a_mesh():
    def total(own, shared):
        result = minimize_batch(
            lambda x, own: fun(x, own, shared)[0], START, own, in_axes=(None, 0), mesh=mesh
        )
        return jnp.sum(result.x)

    mesh = make_mesh(EXPLICIT)
    with jax.set_mesh(mesh):
        by_own, by_shared = jax.jit(jax.grad(total, (0, 1)))(data(5), 2.0)
    np.testing.assert_allclose(by_own, 1 / data(5))
    np.testing.assert_allclose(by_shared, 10 / 2)


def slope(own):
    return jax.grad(lambda own: jnp.sum(minimize(fun, START, own, has_aux=True).x))(own)


def test_minimize_runs_under_vmap_over_an_explicitly_sharded_batch():
    found = jax.jit(jax.vmap(slope))(by_row(make_mesh(EXPLICIT), data(4)))
    np.testing.assert_allclose(found, 1 / data(4))


@pytest.mark.parametrize("lanes", [False, True])
def test_both_solvers_run_inside_the_users_shard_map(lanes):
    def on_device(own):
        if not lanes:
            return slope(own[0])[None]
        keywords = {"in_axes": (None, 0), "has_aux": True, "lanes": 2}
        return jnp.exp(-minimize_batch(fun, START, own, **keywords).x)

    mesh = make_mesh(EXPLICIT)
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    np.testing.assert_allclose(jax.jit(mapped)(by_row(mesh, data(4))), 1 / data(4))


def test_one_problem_split_by_hand_under_shard_map_is_refused():
    def on_device(x0):
        return minimize(lambda x: jax.lax.psum(jnp.sum(x**2), "a"), x0).x

    mapped = jax.shard_map(on_device, mesh=make_mesh(AUTO), in_specs=P("a"), out_specs=P("a"))
    with pytest.raises(ValueError, match="without shard_map"):
        jax.eval_shape(mapped, np.ones(4))
