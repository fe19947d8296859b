"""The states: what `init` accepts, how large they are, and that they can be stored.

`python -m tests.optax.test_states` writes the stored state. A release must go on reading the
files of earlier ones, so a new format gets a new file.
"""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxcg
from tests.optax._loop import (
    TARGET,
    assert_close,
    assert_equal,
    bowl,
    repeat,
    start,
    stepper,
    types,
)

pytestmark = pytest.mark.quick

STORED = pathlib.Path(__file__).with_name("states-v1.msgpack")
STAGES = {
    "cg": jaxcg.cg(),
    "direction": jaxcg.scale_by_cg(),
    "search": jaxcg.scale_by_wolfe_linesearch(),
}
# Between them, these fill every optional field.
SAVED = {
    "cg": jaxcg.cg("hager-zhang", memory=2, preconditioner=lambda v: v),
    "chain": optax.chain(jaxcg.scale_by_cg(memory=2), optax.scale(-1.0), STAGES["search"]),
}
stages = pytest.mark.parametrize("opt", STAGES.values(), ids=STAGES)


def blank_runs():
    return {name: (start(), opt.init(start())) for name, opt in SAVED.items()}


def advance(steps, runs, count):
    return {name: repeat(steps[name], *run, count) for name, run in runs.items()}


def restore(data):
    return jax.tree.map(jnp.asarray, serialization.from_bytes(blank_runs(), data))


@pytest.fixture(scope="module")
def steps():
    return {name: stepper(opt) for name, opt in SAVED.items()}


def test_a_serialised_state_carries_on_identically(steps):
    runs = advance(steps, blank_runs(), 4)
    restored = restore(serialization.to_bytes(runs))
    assert_equal(advance(steps, restored, 5), advance(steps, runs, 5))


def test_the_stored_format_is_still_read(steps):
    runs = restore(STORED.read_bytes())
    assert types(runs) == types(blank_runs())
    for params, state in advance(steps, runs, 1).values():
        assert not optax.tree.get(state, "cold")
        assert optax.tree.get(state, "count") == 5
        assert optax.tree.get(state, "value") == pytest.approx(float(bowl(params)))
    for params, _ in advance(steps, runs, 60).values():
        assert_close(params, TARGET)


@pytest.mark.parametrize(
    ("opt", "vectors"),
    [(jaxcg.cg("hager-zhang"), 4), (jaxcg.scale_by_cg("fr"), 3), (STAGES["search"], 2)],
)
def test_a_named_method_keeps_a_handful_of_vectors(opt, vectors):
    state = jax.eval_shape(opt.init, jax.ShapeDtypeStruct((1000,), np.float32))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) // 1000 == vectors


@stages
def test_init_takes_python_floats_and_shapes(opt):
    expected = types(opt.init(jnp.zeros(())))
    assert types(opt.init(1.5)) == types(opt.init(jax.ShapeDtypeStruct((), float))) == expected


@stages
def test_no_buffer_is_shared_so_that_a_state_can_be_donated(opt):
    params = start()
    leaves = jax.tree.leaves((params, opt.init(params)))
    assert len({leaf.unsafe_buffer_pointer() for leaf in leaves}) == len(leaves)


@pytest.mark.parametrize("size", [5, 10**7], ids=["with memory", "without"])
def test_map_params_finds_the_parameter_shaped_fields(size):
    opt = STAGES["cg"]
    state = jax.eval_shape(opt.init, {"w": jax.ShapeDtypeStruct((size,), float)})
    marked = optax.tree.map_params(opt, lambda _: "here", state)
    assert jax.tree.leaves(jax.tree.map(lambda leaf: leaf == "here", marked)).count(True) == 4


def test_sharding_is_the_same_after_init_and_update():
    split = jax.NamedSharding(jax.make_mesh((2,), ("i",)), jax.P("i"))
    x, weights = jax.device_put((np.zeros(4), np.arange(1.0, 5.0)), split)
    opt = STAGES["cg"]
    step, blank = stepper(opt, lambda x, weights: jnp.sum(weights * (x - 1) ** 2)), opt.init(x)
    x, state = repeat(step, x, blank, 8, weights=weights)
    assert_close(x, np.ones(4))
    for new, old in zip(jax.tree.leaves(state), jax.tree.leaves(blank), strict=True):
        assert new.sharding.is_equivalent_to(old.sharding, new.ndim)
    assert state.course.direction.sharding.is_equivalent_to(split, 1)


@stages
def test_update_lowers_for_accelerators(opt):
    params = start(jnp.float32)
    update = jax.jit(lambda state: opt.update(params, state, params, value_fn=bowl))
    exported = jax.export.export(update, platforms=["cuda", "tpu"])(opt.init(params))
    assert "callback" not in exported.mlir_module()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compiled = {name: stepper(opt) for name, opt in SAVED.items()}
    STORED.write_bytes(serialization.to_bytes(advance(compiled, blank_runs(), 4)))
