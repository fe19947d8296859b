"""The loops that an accelerator gets, run on the CPU beside the CPU's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg
from jaxcg import Status
from jaxcg._base import _device
from jaxcg._batch import _chunks
from jaxcg._problem import _solve, _tuning

RNG = np.random.default_rng(0)
STARTS = RNG.uniform(-2, 2, (23, 2))
STARTS[3] = np.nan
STARTS[5] = 1.0  # The minimiser.
WEIGHTS = np.geomspace(1, 1000, len(STARTS))
OPTIONS = {
    "auto": {"max_iter": 30},
    "named": {"method": "prp+", "gtol": 1e-7, "max_evals": 60, "bounds": (-1.5, 3)},
}


def rosenbrock(x, weight):
    return weight * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(_device, "is_cpu", lambda device: False)


def one_by_one(options):
    problems = zip(STARTS, WEIGHTS, strict=True)
    results = [jaxcg.minimize(rosenbrock, *problem, **options) for problem in problems]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def assert_same(result, expected):
    np.testing.assert_array_equal(result.status, expected.status)
    good = expected.success
    np.testing.assert_allclose(result.x[good], expected.x[good], atol=1e-7)
    # Other kernels round differently, which can change a count in the last digits of a solve.
    for count in ("nit", "nfev", "njev"):
        assert np.median(np.abs(getattr(result, count) - getattr(expected, count))) == 0


@pytest.mark.parametrize("options", ["auto", pytest.param("named", marks=pytest.mark.quick)])
def test_the_flat_loops_give_what_the_nested_ones_give(options, monkeypatch):
    options = OPTIONS[options]
    expected = one_by_one(options)
    assert {Status.CONVERGED, Status.NON_FINITE} < set(expected.status.tolist())
    as_on_an_accelerator(monkeypatch)
    for module in (_solve, _chunks):
        monkeypatch.setattr(module, "_STRETCH_SECONDS", 0)
    assert_same(one_by_one(options), expected)
    assert_same(jaxcg.minimize_batch(rosenbrock, STARTS, WEIGHTS, lanes=4, **options), expected)


def test_a_callback_sees_each_iteration_once_in_the_flat_loop(monkeypatch):
    as_on_an_accelerator(monkeypatch)
    seen = []
    result = jaxcg.minimize_batch(
        rosenbrock,
        STARTS[:3],
        WEIGHTS[:3],
        callback=lambda result: seen.append(int(result.nit)),
        **OPTIONS["named"],
    )
    assert sorted(seen) == sorted(k + 1 for nit in result.nit.tolist() for k in range(nit))


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=lambda kind: kind.name)
@pytest.mark.parametrize("by_hand", [False, True], ids=["mesh", "shard_map"])
def test_each_accelerator_of_a_mesh_gets_lanes(kind, by_hand, monkeypatch):
    def solve(starts, weights, **keywords):
        return jaxcg.minimize_batch(rosenbrock, starts, weights, **OPTIONS["named"], **keywords).x

    as_on_an_accelerator(monkeypatch)
    mesh, rows = jax.make_mesh((4,), ("a",), (kind,)), PartitionSpec("a")
    inputs = jax.device_put((STARTS[:20], WEIGHTS[:20]), NamedSharding(mesh, rows))
    mapped = jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows)
    program = jax.make_jaxpr(mapped if by_hand else functools.partial(solve, mesh=mesh))(*inputs)
    assert "scatter" in str(program)  # How lanes store results.


@pytest.mark.quick
def test_auto_keeps_a_history_beyond_the_cache_if_it_pays_and_fits(monkeypatch):
    x0 = jax.ShapeDtypeStruct((10**6,), np.float32)

    def has_pairs(solve):
        return "f32[8,1000000]" in str(jax.make_jaxpr(solve)(x0))

    def costly(x):
        return jnp.sum(jnp.abs(jnp.fft.irfft(jnp.fft.rfft(x) ** 2)))

    assert has_pairs(lambda x: jaxcg.minimize(costly, x, gtol=1))
    assert not has_pairs(lambda x: jaxcg.minimize(jnp.sum, x, gtol=1))
    assert not has_pairs(jaxcg.Solver(costly, gtol=1).init)  # Its state must fit any machine.
    assert not _tuning.memory_beyond_cache([x0], cost=10**9, budget=2**25)
