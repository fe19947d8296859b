"""`curvature`: what one solve has learnt speeds up the next, and never changes its answer."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

SIZE = 6
RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(30, SIZE)) @ (np.eye(SIZE) + 0.9) * np.geomspace(1, 300, SIZE)
TARGETS = RANDOM.normal(size=30)
PENALTIES = np.geomspace(1, 0.1, 10)


def ridge(x, penalty, design=DESIGN):
    return jnp.sum((design @ x - TARGETS) ** 2) + penalty * x @ x


def exact(penalty, design=DESIGN):
    return np.linalg.solve(design.T @ design + penalty * np.eye(SIZE), design.T @ TARGETS)


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({}, 0.85),  # The stopping test takes a third of the evaluations either way.
        ({"gtol": 1e-6}, 0.5),
        ({"gtol": 1e-6, "x_scale": 3, "method": "hs", "memory": 8, "preconditioner": "none"}, 0.7),
        ({"gtol": 1e-6, "method": "prp+", "preconditioner": "diagonal"}, 0.9),
    ],
    ids=str,
)
def test_it_is_the_carry_of_a_scan_along_a_path_of_penalties(options, share):
    solve = functools.partial(jaxcg.minimize, ridge, **options)
    empty = jax.eval_shape(lambda: solve(np.zeros(SIZE), 1.0, max_iter=0, curvature=True).curvature)
    empty = jax.tree.map(jnp.zeros_like, empty)

    @jax.jit
    def path(is_warm):
        def step(carry, penalty):
            result = solve(carry[0], penalty, curvature=carry[1])
            kept = jax.tree.map(lambda a, b: jnp.where(is_warm, a, b), result.curvature, empty)
            return (result.x, kept), result

        return jax.lax.scan(step, (jnp.zeros(SIZE), empty), PENALTIES)[1]

    warm, cold = path(True), path(False)
    assert warm.success.all() and warm.nfev[0] == cold.nfev[0]
    np.testing.assert_allclose(warm.x, [exact(penalty) for penalty in PENALTIES], atol=1e-6)
    assert int(warm.nfev[1:].sum()) < share * int(cold.nfev[1:].sum())


@pytest.mark.quick
def test_the_curvature_of_another_problem_changes_no_answer():
    def solve(x0, design, curvature, max_iter=1000):
        return jaxcg.minimize(ridge, x0, (1.0, design), curvature=curvature, max_iter=max_iter)

    empty = solve(np.zeros(SIZE), DESIGN, True, max_iter=0).curvature
    assert not any(leaf.any() for leaf in jax.tree.leaves(empty))
    other = solve(np.zeros(SIZE), 1e6 * DESIGN[:, ::-1], empty).curvature
    spoilt = jax.tree.map(lambda a: a * np.nan if a.dtype == float else a, other)
    for curvature in (pickle.loads(pickle.dumps(other)), spoilt):
        result = solve(np.zeros(SIZE), DESIGN, curvature)
        assert result.success
        np.testing.assert_allclose(result.x, exact(1.0), atol=1e-9)
    # A solve that has nothing to do hands on what it was given.
    kept = solve(result.x, DESIGN, other, max_iter=0).curvature
    jax.tree.map(np.testing.assert_array_equal, kept, other)


@pytest.mark.parametrize("schedule", [{"schedule": "loop"}, {"lanes": 2}], ids=str)
def test_each_problem_of_a_batch_has_its_own(schedule):
    designs = np.stack([DESIGN, DESIGN[:, ::-1], DESIGN[::-1] / 10])
    options = {"in_axes": (0, None, 0), "gtol": 1e-6, "bounds": (-1, 1), **schedule}
    solve = functools.partial(jaxcg.minimize_batch, ridge, **options)
    first = solve(np.zeros((3, SIZE)), (1.0, designs), curvature=True)
    own, swapped = (
        solve(first.x, (0.9, designs), curvature=first[rows].curvature)
        for rows in ([0, 1, 2], [1, 0, 1])
    )
    np.testing.assert_allclose(own.x, swapped.x, atol=1e-6)
    assert own.success.all() and (own.nfev < swapped.nfev).all()
    with pytest.raises(ValueError, match="batch of 2 problems"):
        solve(first.x, (0.9, designs), curvature=first[:2].curvature)


def test_a_solver_starts_from_it_and_saves_it(tmp_path):
    def fun(p, penalty):
        return ridge(jnp.concatenate(p), penalty)

    first = jaxcg.minimize(fun, (np.zeros(2), np.zeros(4)), 1.0, gtol=1e-6, curvature=True)
    solver = jaxcg.Solver(fun, gtol=1e-6, curvature=first.curvature)
    state = solver.step(solver.init(first.x, 0.9), 0.9)
    assert (
        np.abs(np.concatenate(state.x) - exact(0.9)).max()
        < 0.2 * np.abs(exact(1) - exact(0.9)).max()
    )
    jaxcg.save_state(tmp_path / "state", state)
    for stored in (jaxcg.load_state(tmp_path / "state", state), pickle.loads(pickle.dumps(state))):
        jax.tree.map(
            np.testing.assert_array_equal, solver.step(stored, 0.9), solver.step(state, 0.9)
        )


@pytest.mark.quick
@pytest.mark.parametrize(("curvature", "message"), [("yes", "must be True"), ({}, "does not fit")])
def test_a_bad_curvature_is_named(curvature, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(ridge, np.zeros(SIZE), 1.0, curvature=curvature)
