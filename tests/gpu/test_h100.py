"""The main programs, compiled for an H100 that need not be there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import _h100, gpu
from jaxcg._base import _device

pytestmark = pytest.mark.skipif(
    not _h100.is_available(), reason="JAX's CUDA plugin is missing: run `make test-h100`"
)


@pytest.fixture(autouse=True)
def in_single_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("options", "passes"), [({"gtol": 1e-4}, 1), ({}, 2)], ids=["gtol", "no options"]
)
def test_each_pass_over_small_fits_is_one_wide_loop(options, passes):
    compiled = gpu.compile_decays(**options)
    program = _h100.outline(compiled)
    loops = gpu.passes(program)
    assert len(loops) == passes and "cusolver" not in compiled.as_text()
    assert program.branches == 0 and not any(loop.branches for loop in program.nested())
    assert loops[0].width >= 65_536
    assert all(loop.rounds == 4 for loop in loops)
    # A round of Newton's method does the work of four or five of the iteration's.
    assert loops[-1].kernels <= 70 * 4 and loops[0].kernels <= 90 * 4


def test_a_round_of_one_solve_is_one_trip_of_one_loop():
    (stages,) = _h100.outline(gpu.compile_one_decay()).loops
    assert len(stages.loops) == 2  # The finish and the iteration, each with a loop for its pauses.
    for pauses in stages.loops:
        (rounds,) = pauses.loops
        assert not rounds.loops and not rounds.branches and not pauses.branches


def kernel(x, points):
    """It builds a matrix of 2000 by 2000."""
    return jnp.tanh(x[0] * jnp.cos(x[1] * jnp.subtract.outer(points, points))) @ points


def in_a_scan(x, points):
    def turn(state, _):
        return jnp.tanh(jnp.outer(state, points * x[0]) ** 2) @ points + x[1], None

    return jax.lax.scan(turn, points, length=5)[0]


def compile_batch(fun, *shapes, in_axes):
    def solve(*args):
        start = np.ones(2, np.float32)
        return jaxcg.minimize_batch(fun, start, args, in_axes=in_axes, method="prp+", gtol=1e-3).x

    return _h100.compile_for_card(solve, *(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))


@pytest.mark.parametrize(
    "model", [jax.jit(kernel), jax.checkpoint(kernel), in_a_scan], ids=["jit", "checkpoint", "scan"]
)
def test_lanes_keep_to_the_budget(model):
    compiled = compile_batch(lambda *a: jnp.sum(model(*a) ** 2), (10_000, 2000), in_axes=(None, 0))
    assert compiled.memory_analysis().temp_size_in_bytes <= _device.budget(_h100.device())
    assert _h100.outline(compiled).loops[0].width > 1


def test_a_large_shared_array_leaves_room_for_lanes():
    def fun(x, own, shared):
        return jnp.sum((jnp.tile(x, 5000) @ shared.T - own) ** 2)

    compiled = compile_batch(fun, (10_000,), (30_000, 10_000), in_axes=(None, 0, None))
    assert compiled.memory_analysis().temp_size_in_bytes <= _device.budget(_h100.device())
    assert _h100.outline(compiled).loops[0].width >= 1024
