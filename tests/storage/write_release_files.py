"""The solves behind the stored files in `data/`, and the script that writes those files.

    python tests/storage/write_release_files.py tests/storage/data/VERSION

Run it with a release installed, once for each release that changes a stored format. The files that
earlier releases wrote depend on these problems, so the problems must stay as they are.
"""

import functools
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

import jaxcg

STEPS = 7
START = {"a": np.array([-1.2, 0.5], np.float32), "b": np.array([1.0, 2.0], np.float32)}
STEEPNESSES = np.array([1.0, 10.0, 100.0], np.float32)


def valley(x, steepness=10.0):
    """Two of Rosenbrock's valleys. The minimiser is all ones."""
    return jnp.sum(steepness * (x["b"] - x["a"] ** 2) ** 2 + (1 - x["a"]) ** 2)


def costly_valley(x):
    """The same valleys, with enough variables and work for a long memory."""
    return valley(x) + jnp.mean(jnp.sin(jnp.broadcast_to(x["c"] - 1, (2000, 20)) / 9) ** 2)


def halve(vector):
    return jax.tree.map(lambda leaf: leaf / 2, vector)


SOLVERS = {
    "auto": jaxcg.Solver(valley),
    "auto-gtol": jaxcg.Solver(valley, gtol=1e-4, history=5),
    "auto-no-memory": jaxcg.Solver(valley, memory=0),
    "prp-wyl": jaxcg.Solver(valley, method="prp-wyl"),
    "hager-zhang": jaxcg.Solver(valley, method="hager-zhang", memory=2, preconditioner=halve),
}
# What release 1.0.0 did not offer, each with its start.
NEWER_SOLVERS = {
    "bounded": (jaxcg.Solver(valley, bounds=(-1.2, 1)), START),
    "diagonal": (jaxcg.Solver(valley, method="dai-kou", preconditioner="diagonal"), START),
    "long-memory": (jaxcg.Solver(costly_valley), START | {"c": np.zeros(20, np.float32)}),
}
OPTIMISERS = {
    "auto": jaxcg.cg(),
    "auto-no-memory": jaxcg.cg(memory=0),
    "hager-zhang": jaxcg.cg("hager-zhang", preconditioner=halve),
    "chain": optax.chain(
        jaxcg.scale_by_cg(), optax.scale(-1.0), jaxcg.scale_by_wolfe_linesearch("hager-zhang")
    ),
}
OPTIONS = {
    "method": jaxcg.methods.gdshs(c=2.0),
    "line_search": jaxcg.linesearch.hager_zhang(c2=0.5),
    "restart": jaxcg.Restart(every=50),
}


def take_steps(solver, *args, start=START):
    state = solver.init(start, *args)
    return jax.lax.fori_loop(0, STEPS, lambda _, state: solver.step(state, *args), state)


def update(optimiser, params, state):
    value, grad = optax.value_and_grad_from_state(valley)(params, state=state)
    step, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=valley)
    return optax.apply_updates(params, step), state


def take_updates(optimiser, params, state, count):
    return jax.lax.fori_loop(0, count, lambda _, run: update(optimiser, *run), (params, state))


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    states = {name: take_steps(solver) for name, solver in SOLVERS.items()}
    states["batch"] = jax.vmap(lambda s: take_steps(SOLVERS["auto"], s))(STEEPNESSES)
    states["done"] = take_steps(jaxcg.Solver(valley, max_iter=3))
    for name, state in states.items():
        jaxcg.save_state(folder / f"{name}.npz", state)
    runs = {n: take_updates(opt, START, opt.init(START), STEPS) for n, opt in OPTIMISERS.items()}
    (folder / "optax.msgpack").write_bytes(serialization.to_bytes(runs))
    result = jaxcg.minimize(valley, START, history=3)
    objects = {"states": states, "optax": runs, "result": result, "options": OPTIONS}
    objects["status"] = jaxcg.Status.STALLED
    objects["solver"] = jaxcg.Solver(functools.partial(pow, exp=4), gtol=1e-5)
    for name, stored in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))


def write_newer(folder):
    states = {name: take_steps(solver, start=x0) for name, (solver, x0) in NEWER_SOLVERS.items()}
    for name, state in states.items():
        jaxcg.save_state(folder / f"{name}.npz", state)
    (folder / "newer-states.pickle").write_bytes(pickle.dumps(states))


def write_unpickled(folder):
    """A state as a pool of processes returns it."""
    state = pickle.loads(pickle.dumps(jax.device_get(take_steps(SOLVERS["auto"]))))
    jaxcg.save_state(folder / "unpickled.npz", state)


def bowl(x):
    return jnp.sum(jnp.cosh(x - np.float32([1, 0]))) + x[1] ** 2 * x[0] ** 2


def write_in_test(folder):
    """A state that release 1.2.0 holds between two parts of its stopping test."""
    solver = jaxcg.Solver(bowl)
    state = solver.init(np.float32([0.5, 0.5]))
    while state._run.phase == 0:
        state = solver.step(state)
    jaxcg.save_state(folder / "in-test.npz", state)
    (folder / "in-test.pickle").write_bytes(pickle.dumps(state))


def write_exported(folder):
    """Functions that return a result and take one. Release 1.0.0 could not export them."""
    jax.config.update("jax_traceback_in_locations_limit", 0)  # Or they would hold file names.
    solve = jax.jit(lambda x0: jaxcg.minimize(valley, x0, gtol=1e-4, method="prp+", history=3))
    take = jax.jit(lambda result: result.fun + result.history.fun[0])
    inputs = {"solve": (solve, START), "take": (take, jax.eval_shape(solve, START))}
    for name, (function, example) in inputs.items():
        (folder / f"{name}.export").write_bytes(jax.export.export(function)(example).serialize())


if __name__ == "__main__":
    write(pathlib.Path(sys.argv[1]))
    write_newer(pathlib.Path(sys.argv[1]))
    write_unpickled(pathlib.Path(sys.argv[1]))
    write_in_test(pathlib.Path(sys.argv[1]))
    write_exported(pathlib.Path(sys.argv[1]))
