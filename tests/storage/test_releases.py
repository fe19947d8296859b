"""What earlier releases stored still opens, and its solves can be finished."""

import pathlib
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxcg
from jaxcg import Status
from tests.storage.write_release_files import (
    NEWER_SOLVERS,
    OPTIMISERS,
    OPTIONS,
    SOLVERS,
    START,
    STEEPNESSES,
    STEPS,
    bowl,
    take_updates,
    valley,
)

FOLDERS = sorted((pathlib.Path(__file__).parent / "data").iterdir())
releases = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.fixture(scope="module", autouse=True)
def as_a_new_process_has_it():
    with jax.enable_x64(False):
        yield


def unpickle(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_at_the_minimum(x):
    for leaf in jax.tree.leaves(x):
        np.testing.assert_allclose(leaf, 1, atol=1e-3)


@releases
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_state_loads_and_finishes(folder, name):
    solver = SOLVERS[name]
    loaded = jaxcg.load_state(folder / f"{name}.npz", jax.eval_shape(solver.init, START))
    pickled = unpickle(folder, "states")[name]
    jax.tree.map(np.testing.assert_array_equal, loaded.result, pickled.result)
    for state in (loaded, pickled):
        assert (state.nit, state.status) == (STEPS, Status.RUNNING)
        np.testing.assert_allclose(state.fun, valley(state.x), rtol=1e-4)
        first = solver.step(state)
        assert first.nit == STEPS + 1 and first.fun < state.fun and first.nfev > state.nfev
        while not state.done:
            state = solver.step(state)
        assert state.success
        assert_at_the_minimum(state.x)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", NEWER_SOLVERS)
def test_a_state_with_a_newer_option_loads_and_finishes(folder, name):
    solver, start = NEWER_SOLVERS[name]
    loaded = jaxcg.load_state(folder / f"{name}.npz", jax.eval_shape(solver.init, start))
    for state in (loaded, unpickle(folder, "newer-states")[name]):
        assert (state.nit, state.status) == (STEPS, Status.RUNNING)
        while not state.done:
            state = solver.step(state)
        assert state.success
        assert_at_the_minimum(state.x)


@pytest.mark.parametrize("name", ["auto", "long-memory"])
@pytest.mark.quick
def test_format_2_keeps_its_pairs_and_its_direction(name, tmp_path):
    solver, start = NEWER_SOLVERS.get(name) or (SOLVERS[name], START)
    path = FOLDERS[1] / f"{name}.npz"
    jaxcg.save_state(tmp_path / "new", jaxcg.load_state(path, jax.eval_shape(solver.init, start)))
    count = len(start)
    places = {
        "direction.vector.0": 0,
        "curvature.steps.0": count + 4,
        "curvature.inverse": 3 * count + 4,
    }
    with np.load(path) as old, np.load(tmp_path / "new") as new:
        for part, place in places.items():
            assert new[part].any()
            np.testing.assert_array_equal(new[part], old[f"direction.{place}"])


@releases
def test_a_batch_of_states_and_a_finished_one(folder):
    solver = SOLVERS["auto"]
    like = jax.eval_shape(jax.vmap(lambda s: solver.init(START, s)), STEEPNESSES)

    @jax.vmap
    def finish(state, steepness):
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, steepness), state)

    pickled = unpickle(folder, "states")
    for states in (jaxcg.load_state(folder / "batch.npz", like), pickled["batch"]):
        assert_at_the_minimum(finish(states, STEEPNESSES).x)
    like = jax.eval_shape(solver.init, START)
    for state in (jaxcg.load_state(folder / "done.npz", like), pickled["done"]):
        assert state.done and (state.nit, state.status) == (3, Status.MAX_ITER)
        assert solver.run(state).success  # Its limit is larger.


@releases
@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optax_state_carries_on_without_a_restart(folder, name):
    fresh = {key: (START, optimiser.init(START)) for key, optimiser in OPTIMISERS.items()}
    restored = serialization.from_bytes(fresh, (folder / "optax.msgpack").read_bytes())[name]
    pickled = unpickle(folder, "optax")[name]
    assert jax.tree.structure(pickled) == jax.tree.structure(fresh[name])
    jax.tree.map(np.testing.assert_array_equal, restored, pickled)

    advance = jax.jit(lambda run, count: take_updates(OPTIMISERS[name], *run, count))
    _, state = advance(pickled, 1)
    assert optax.tree.get(state, "count") == STEPS + 1 and not optax.tree.get(state, "cold")
    assert_at_the_minimum(advance(pickled, 100)[0])


@releases
def test_pickles_of_results_and_options(folder):
    result = unpickle(folder, "result")
    assert type(result) is jaxcg.Result and type(result.history) is jaxcg.History
    assert result.success and result.message == Status.CONVERGED.message
    assert_at_the_minimum(result.x)
    assert unpickle(folder, "status") is Status.STALLED
    assert unpickle(folder, "options") == OPTIONS
    solver = unpickle(folder, "solver")
    assert solver.step(solver.init(jnp.ones(()))).fun < 1


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_exported_functions_return_a_result_and_take_one(folder):
    solve, take = (
        jax.export.deserialize(bytearray((folder / f"{name}.export").read_bytes()))
        for name in ("solve", "take")
    )
    result = solve.call(START)
    assert result.success and result.curvature is None
    assert_at_the_minimum(result.x)
    assert take.call(result) == result.fun + result.history.fun[0]


def test_public_classes_pickle_under_their_public_names():
    result = jaxcg.Result(*[1.0] * 4, Status.STALLED, 1, 1, 1, jaxcg.History(1.0, 1.0, 1.0))
    stored = pickle.dumps((result, jaxcg.Restart(every=3)))
    assert b"jaxcg._" not in stored and pickle.loads(stored) == (result, jaxcg.Restart(every=3))


def test_a_state_from_the_middle_of_the_stopping_test_resumes():
    folder, solver = FOLDERS[0].with_name("format-3"), jaxcg.Solver(bowl)
    with np.load(folder / "in-test.npz") as archive:
        assert archive["step.phase"] in (1, 2, 4)  # The phases of that release's test.
    like = jax.eval_shape(solver.init, np.zeros(2, np.float32))
    for state in (jaxcg.load_state(folder / "in-test.npz", like), unpickle(folder, "in-test")):
        result = solver.run(state)
        assert result.success
        np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


def test_a_file_with_only_the_bits_of_an_unpickled_state_loads():
    """Release 1.2.0 wrote such files, and then called them damaged."""
    folder, like = FOLDERS[0].with_name("format-3"), jax.eval_shape(SOLVERS["auto"].init, START)
    with np.load(folder / "unpickled.npz") as archive:
        assert archive["x.0"].dtype == np.uint32
    loaded = jaxcg.load_state(folder / "unpickled.npz", like)
    assert (loaded.nit, loaded.status) == (STEPS, Status.RUNNING)
    np.testing.assert_allclose(loaded.fun, valley(loaded.x), rtol=1e-4)
    assert SOLVERS["auto"].step(loaded).fun < loaded.fun


def test_importing_the_package_adds_no_module_of_an_earlier_release():
    listing = (
        "import sys, jaxcg\n"
        "print([n for n, m in sys.modules.items() if 'jaxcg' in n and not hasattr(m, '__file__')])"
    )
    assert subprocess.check_output([sys.executable, "-c", listing], text=True).strip() == "[]"
