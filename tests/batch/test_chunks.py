"""An eager batch: of any length, larger than the device, stopped by Ctrl-C, or too large."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._base import _device
from jaxcg._batch import _chunks, _schedule
from tests.problem._interrupt import assert_ctrl_c_ends

pytestmark = pytest.mark.quick

PLAIN = {"method": "prp+", "gtol": 1e-9}  # A small program, where any solver will do.
START = np.zeros(2)


def fun(x, own):
    """Least at `log(own)`."""
    return jnp.sum(jnp.exp(x) - own * x)


@pytest.fixture(autouse=True)
def with_lanes_for_long_batches(monkeypatch):
    monkeypatch.setattr(_schedule, "_FEW_LANES_PAY", True)


def data(size):
    return np.linspace(1.5, 9, 2 * size).reshape(size, 2)


def solve(own, **keywords):
    return jaxcg.minimize_batch(fun, START, own, in_axes=(None, 0), **PLAIN, **keywords)


def test_ten_lengths_of_batch_share_two_solvers(monkeypatch):
    traces, run = [], _chunks._run
    monkeypatch.setattr(_chunks, "_run", lambda *inputs: traces.append(1) or run(*inputs))
    for size in range(500, 5001, 500):
        result = jax.device_get(solve(data(size)))
        np.testing.assert_allclose(result.x, np.log(data(size)), atol=1e-8)
        alone = jaxcg.minimize(fun, START, data(size)[-1], **PLAIN)
        np.testing.assert_allclose(result.x[-1], alone.x, atol=1e-12)
        assert result.success.all() and result.nit[-1] == alone.nit
    assert len(traces) == 2  # One for the loop, and one for a long batch's lanes.


def test_a_new_length_compiles_nothing(compilations):
    solve(data(5))
    compilations.clear()
    assert solve(jax.device_put(data(77))).x.shape == (77, 2)
    assert not compilations


@pytest.mark.parametrize("size", [30, 1100], ids=["loop", "lanes"])
def test_the_length_of_a_stretch_changes_no_result(size, monkeypatch):
    whole = solve(data(size))
    monkeypatch.setattr(_chunks, "_STRETCH_SECONDS", 0)
    jax.tree.map(np.testing.assert_array_equal, solve(data(size)), whole)


def test_a_memory_map_streams_through_a_small_device(monkeypatch, tmp_path, capsys):
    mapped = np.lib.format.open_memmap(tmp_path / "data.npy", "w+", float, (3000, 2))
    mapped[:] = data(3000)
    sent, chunk = [], _chunks._chunk

    def spy(array, *rest):
        assert np.shares_memory(array, mapped)
        sent.append(chunk(array, *rest))
        return sent[-1]

    monkeypatch.setattr(_chunks, "_chunk", spy)
    monkeypatch.setattr(_device, "budget", lambda device: mapped.nbytes // 2)
    result = solve(mapped, schedule="loop", threads=1, progress=True)
    np.testing.assert_allclose(result.x, np.log(mapped), atol=1e-8)
    assert max(array.nbytes for array in sent) <= mapped.nbytes // 2
    assert capsys.readouterr().err.endswith("#] 3000/3000 problems\n")


def test_a_batch_runs_on_the_device_that_it_is_meant_for():
    last = jax.devices()[-1]
    assert solve(jax.device_put(data(5), last)).x.devices() == {last}
    with jax.default_device(last):
        assert solve(data(5)).x.devices() == {last}


WEIGHTS = np.geomspace(1, 1e12, 2000)


@pytest.mark.parametrize("keywords", [{"threads": 2}, {"lanes": 16}], ids=["loop", "lanes"])
def test_ctrl_c_ends_a_batch_that_would_take_days(keywords):
    def solve(max_iter):
        return jaxcg.minimize_batch(
            lambda x: jnp.sum(WEIGHTS * (x - 1) ** 2),
            np.zeros((20, WEIGHTS.size)),
            max_iter=max_iter,
            **{"method": "fr", "restart": jaxcg.Restart(every=1), "gtol": 0},
            **keywords,
        )

    solve(3)  # Compiled before the signal can arrive.
    assert_ctrl_c_ends(lambda: solve(2**30))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxcg")]
    np.testing.assert_array_equal(solve(3).nit, 3)


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(_device, "host_memory", lambda: 6 * 2**30)
    with pytest.raises(MemoryError, match=r"1,000 problems take \d{3}\.\d GiB.* has 6\.0 GiB"):
        solve(data(1000), history=10**7)
    with pytest.raises(MemoryError, match="fewer lanes"):
        jaxcg.minimize_batch(jnp.sum, np.zeros((1000, 1000)), memory=1000, lanes=1000)


def test_a_limit_on_the_process_counts_as_its_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**20, resource.RLIM_INFINITY))
    assert _device.host_memory() == 2**20


def test_no_more_threads_start_than_there_are_cores(monkeypatch):
    counts, run = [], _chunks._on_threads
    monkeypatch.setattr(
        _chunks, "_on_threads", lambda *inputs: counts.append(inputs[2]) or run(*inputs)
    )
    assert solve(data(500), threads=10**6).success.all()
    assert counts == [_chunks.cores()]
