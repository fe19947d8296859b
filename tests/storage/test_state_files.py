"""States saved to disk."""

import json
import pathlib
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.storage import saved_problem
from tests.storage.saved_problem import SOLVER, START, STEPS, advance

DATA = pathlib.Path(__file__).parent / "data" / "1.0.0"


@pytest.fixture(scope="module", autouse=True)
def as_a_new_process_has_it():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def state():
    return advance(SOLVER.init(START))


@pytest.fixture
def path(state, tmp_path):
    jaxcg.save_state(tmp_path / "state", state)
    return tmp_path / "state"


def bits(state):
    return [(a.dtype, a.shape, np.asarray(a).tobytes()) for a in jax.tree.leaves(state)]


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    manifest = json.loads(str(arrays["manifest"]))
    change(manifest, arrays)
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"manifest": json.dumps(manifest)})


@pytest.mark.quick
def test_a_state_comes_back_bit_for_bit(state, path):
    loaded = jaxcg.load_state(str(path), SOLVER.init(START))
    assert bits(loaded) == bits(state) and loaded.nit == STEPS
    assert [file.name for file in path.parent.iterdir()] == ["state"]


def test_a_new_process_carries_on_bit_for_bit(state, path):
    target = path.with_name("later")
    subprocess.run([sys.executable, saved_problem.__file__, path, target], check=True, timeout=600)
    later = jaxcg.load_state(target, state)
    assert later.nit == 2 * STEPS and bits(later) == bits(advance(state))


@pytest.mark.quick
def test_format_1_still_loads_and_converges(state):
    loaded = jaxcg.load_state(DATA / "format-1.npz", state)
    assert loaded.nit == STEPS and not loaded.done
    np.testing.assert_allclose(loaded.fun, saved_problem.fun(loaded.x)[0], rtol=1e-5)
    while not loaded.done:
        loaded = SOLVER.step(loaded)
    assert loaded.success
    np.testing.assert_allclose(loaded.x["single"], 1, atol=1e-3)
    np.testing.assert_allclose(loaded.x["complex"], 2 - 1j, atol=1e-3)


def test_format_1_of_the_default_method_still_loads_and_converges():
    like = jax.eval_shape(saved_problem.AUTO.init, START)
    loaded = jaxcg.load_state(DATA / "format-1-auto.npz", like)
    assert loaded.nit == STEPS and not loaded.done
    np.testing.assert_allclose(loaded.fun, saved_problem.fun(loaded.x)[0], rtol=1e-5)
    while not loaded.done:
        loaded = saved_problem.AUTO.step(loaded)
    assert loaded.success
    np.testing.assert_allclose(loaded.x["complex"], 2 - 1j, atol=1e-3)


def test_numpy_can_read_the_file(state, path):
    with np.load(path, allow_pickle=False) as archive:
        manifest = json.loads(str(archive["manifest"]))
        assert manifest["leaves"] == ["aux.sum", "x.complex", "x.half", "x.single"]
        np.testing.assert_array_equal(archive["x.2"], state.x["single"])


def test_a_batch_of_modules_with_functions_and_keys(tmp_path):
    class Model(eqx.Module):
        weight: jax.Array
        key: jax.Array
        activation: object

    solver = jaxcg.Solver(lambda model: model.activation(model.weight), method="fr", gtol=0)
    init = jax.vmap(lambda w, key: solver.init(Model(w, key, jnp.cosh)))
    keys = jax.random.split(jax.random.key(0), 2)
    saved = init(jnp.arange(2.0), keys)
    jaxcg.save_state(tmp_path / "batch", saved)
    loaded = jaxcg.load_state(tmp_path / "batch", init(jnp.ones(2), keys[::-1]))
    assert loaded.x.activation is jnp.cosh and (loaded.x.key == keys).all()
    assert loaded.x.weight.tolist() == [0, 1] and loaded.done.tolist() == [True, False]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda m, a: m.update(version=4), "format 4.*Upgrade jaxcg"),
        (lambda m, a: m.update(format="other"), "not written by save_state"),
        (lambda m, a: m.pop("leaves"), "damaged"),
        (lambda m, a: m["leaves"].reverse(), "holds the leaves"),
        (lambda m, a: m["arrays"].pop("history"), r"history is absent in .*float32\[6, 7\]"),
        (
            lambda m, a: m["arrays"].update({"x.2": "float32[4]"}),
            r"float32\[4\].*same options",
        ),
        (lambda m, a: m["arrays"].update({"value": "float64[]"}), "jax_enable_x64"),
        (lambda m, a: a.pop("nit"), "damaged"),
        (lambda m, a: a.update(nit=np.zeros(2, np.int32)), "damaged"),
        (lambda m, a: a.update(nit=np.array(None)), "damaged"),  # It would need a pickle.
    ],
)
def test_a_file_that_does_not_fit_is_refused(state, path, change, complaint):
    rewrite(path, change)
    with pytest.raises(ValueError, match=complaint):
        jaxcg.load_state(path, state)


@pytest.mark.parametrize("keep", [0, 10, 2000])
def test_a_truncated_file_is_refused(state, path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match="damaged"):
        jaxcg.load_state(path, state)


def test_any_flipped_bit_is_refused_or_harmless(state, path):
    """A checksum covers each array. Of the archive's own fields, some matter and some do not."""
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    headers = [*range(60), *range(whole.index(b"PK\x01\x02"), whole.index(b"PK\x01\x02") + 50)]
    for place in [
        *headers,
        *range(len(whole) - 22, len(whole)),
        *random.integers(len(whole), size=50),
    ]:
        for bit in (0, random.integers(1, 8)):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            path.write_bytes(damaged)
            try:
                assert bits(jaxcg.load_state(path, state)) == bits(state)
            except ValueError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > 100


def test_a_step_of_another_release_begins_again_and_all_else_is_kept(state, path):
    def change(manifest, arrays):
        manifest["step_version"] += 1
        manifest["arrays"]["step.future"] = manifest["arrays"].pop("step.phase")
        arrays["step.future"] = arrays.pop("step.phase")

    rewrite(path, change)
    loaded = jaxcg.load_state(path, state)
    jaxcg.save_state(path.with_name("again"), loaded)
    with np.load(path) as before, np.load(path.with_name("again")) as after:
        durable = [name for name in before if not name.startswith(("step.", "manifest"))]
        assert "curvature.steps.0" in durable and "best.value" in durable
        assert all(before[name].tobytes() == after[name].tobytes() for name in durable)
    assert SOLVER.step(loaded).fun < state.fun
    while not loaded.done:
        loaded = SOLVER.step(loaded)
    np.testing.assert_allclose(loaded.x["single"], 1, atol=1e-3)


@pytest.mark.quick
def test_a_pickle_names_only_public_classes_and_comes_back_bit_for_bit(state):
    stored = pickle.dumps((state, saved_problem.AUTO))
    assert b"jaxcg." not in stored
    loaded, solver = pickle.loads(stored)
    assert bits(advance(loaded)) == bits(advance(state))
    assert bits(solver.init(START)) == bits(saved_problem.AUTO.init(START))


def test_a_failed_save_leaves_the_old_file(state, path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        jaxcg.save_state(path, state)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_only_a_concrete_state_can_be_saved(state, path):
    with pytest.raises(TypeError, match="State of a Solver"):
        jaxcg.save_state(path, state.result)
    with pytest.raises(TypeError, match="State of a Solver"):
        jaxcg.load_state(path, START)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda state: jaxcg.save_state(path, state))(state)


@pytest.mark.quick
def test_a_state_that_has_been_through_a_pickle_loads(state, tmp_path):
    jaxcg.save_state(tmp_path / "state", pickle.loads(pickle.dumps(jax.device_get(state))))
    assert bits(jaxcg.load_state(tmp_path / "state", state)) == bits(state)
    with np.load(tmp_path / "state") as archive:
        assert archive["value"].dtype == np.float32


def test_labels_and_dates_in_the_start_come_back(tmp_path):
    start = {"x": np.ones(2, np.float32), "names": np.array(["a", "bc"])}
    start["days"] = np.array(["2024-03-01"], "datetime64[D]")
    state = jaxcg.Solver(lambda p: p["x"] @ p["x"], method="fr", gtol=1e-3).init(start)
    jaxcg.save_state(tmp_path / "state", state)
    loaded = jaxcg.load_state(tmp_path / "state", state)
    jax.tree.map(np.testing.assert_array_equal, loaded.x, start)


def test_a_state_without_values_is_refused_and_the_old_file_stays(state, path):
    with pytest.raises(TypeError, match="only plain arrays"):
        jaxcg.save_state(path, saved_problem.blank())
    assert bits(jaxcg.load_state(path, state)) == bits(state)
