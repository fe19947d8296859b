"""`manifold=`, judged by NumPy's eigenvalues and by closed forms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Sphere, Status, Stiefel

N, COLUMNS, GTOL = 20, 6, 1e-7
PAPERS = ("gdshs", "prp-wyl", "adaptive-hager-zhang", "hs-cd")
OPTIONS = {"method": "dai-kou", "gtol": GTOL}


def random(shape, kind, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if kind is complex else real


def hermitian(kind, seed=1):
    matrix = random((N, N), kind, seed)
    return (matrix + matrix.conj().T) / 2


def trace(x, matrix):
    return jnp.sum(x.conj() * (matrix @ x)).real


def both(x, matrix):
    return trace(x["vector"], matrix) + trace(x["columns"], matrix)


MANIFOLDS = {"vector": Sphere(), "columns": Stiefel()}


def start(kind):
    return {"vector": 1e5 * random((N,), kind), "columns": random((N, COLUMNS), kind)}


def tangent(q, grad):
    products = q.conj().T @ grad
    return grad - q @ (products + products.conj().T) / 2


@pytest.mark.parametrize("kind", [float, complex])
def test_each_papers_method_finds_the_lowest_eigenvalues(kind):
    rules = [jaxcg.methods.get(name).coefficients for name in PAPERS]
    matrix = hermitian(kind)
    values = np.linalg.eigvalsh(matrix)

    @jax.jit
    def solve(number):
        def rule(products):
            return jax.lax.switch(number, [functools.partial(r, products) for r in rules])

        return jaxcg.minimize(both, start(kind), matrix, manifold=MANIFOLDS, method=rule, gtol=GTOL)

    for result in map(solve, range(len(PAPERS))):
        vector, columns = np.asarray(result.x["vector"]), np.asarray(result.x["columns"])
        assert result.success
        assert all(abs(np.asarray(g).view(float)).max() <= GTOL for g in result.jac.values())
        assert trace(vector, matrix) == pytest.approx(values[0], abs=1e-10)
        assert trace(columns, matrix) == pytest.approx(values[:COLUMNS].sum(), abs=1e-10)
        assert np.linalg.norm(vector) == pytest.approx(1, abs=1e-15)
        np.testing.assert_allclose(columns.conj().T @ columns, np.eye(COLUMNS), atol=1e-14)


def test_derivatives_in_the_matrix_are_those_of_perturbation_theory():
    matrix, change = hermitian(complex), hermitian(complex, seed=2)

    def solve(matrix):
        result = jaxcg.minimize(both, start(complex), matrix, manifold=MANIFOLDS, **OPTIONS)
        return result.fun, result.x["columns"] @ result.x["columns"].conj().T

    _, (d_value, d_projector) = jax.jvp(solve, (matrix,), (change,))
    values, vectors = np.linalg.eigh(matrix)
    low, high = vectors[:, :COLUMNS], vectors[:, COLUMNS:]
    np.testing.assert_allclose(d_value, trace(low[:, 0], change) + trace(low, change), atol=1e-6)
    gaps = values[:COLUMNS] - values[COLUMNS:, None]
    half = high @ (high.conj().T @ change @ low / gaps) @ low.conj().T
    np.testing.assert_allclose(d_projector, half + half.conj().T, atol=1e-5)


def test_with_no_options_it_finds_the_nearest_orthonormal_matrix_in_single_precision():
    target = random((4, 3), float).astype(np.float32)
    result = jaxcg.minimize(
        lambda x: jnp.sum((x - target) ** 2), np.eye(4, 3, dtype=np.float32), manifold=Stiefel()
    )
    u, _, vt = np.linalg.svd(target, full_matrices=False)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, u @ vt, atol=1e-5)


def weighted(x, matrix):
    """No rotation of the columns leaves this one unchanged."""
    return both(
        x | {"columns": x["columns"] * np.arange(1, COLUMNS + 1).astype(complex)[None]}, matrix
    )


def test_an_unfinished_solve_shows_the_users_own_problem():
    matrix, seen = hermitian(complex), []
    options = {"manifold": MANIFOLDS, "max_evals": 9, "callback": seen.append, "history": 1}

    def jac(x, matrix):
        return jax.grad(weighted)(x, matrix)

    last = jaxcg.minimize(weighted, start(complex), matrix, jac=jac, **options, **OPTIONS)
    assert last.status == Status.MAX_EVALS and last.nfev <= 9
    assert int(last.history.nfev[0]) == seen[0].nfev and len(seen) > 1
    for result in (*seen, last):
        np.testing.assert_allclose(result.fun, weighted(result.x, matrix), rtol=1e-13)
        for name, grad in jac(result.x, matrix).items():
            q, grad = result.x[name].reshape(N, -1), grad.conj().reshape(N, -1)
            np.testing.assert_allclose(
                result.jac[name].reshape(N, -1), tangent(np.asarray(q), grad), atol=1e-10
            )


def test_a_batch_of_rows_on_spheres_beside_a_bounded_leaf_with_a_preconditioner():
    def fun(x, fields):
        return x["size"] ** 2 - jnp.sum(fields * x["spins"])

    def preconditioner(v, x):
        is_unit = abs(jnp.sum(x["spins"] ** 2) - 5) < 1e-12
        return jax.tree.map(lambda leaf: jnp.where(is_unit, leaf, jnp.nan), v)

    def solve(fields):
        result = jaxcg.minimize_batch(
            fun,
            {"spins": np.ones((5, 3)), "size": 3.0},
            fields,
            in_axes=(None, 0),
            manifold={"spins": Sphere(axis=1)},
            bounds=({"size": 1}, None),
            preconditioner=preconditioner,
            **OPTIONS,
        )
        return jnp.sum(result.fun), result

    fields = random((4, 5, 3), float) * np.logspace(0, 2, 4)[:, None, None]
    derivative, result = jax.grad(solve, has_aux=True)(fields)
    lengths = np.linalg.norm(fields, axis=-1, keepdims=True)
    assert result.success.all() and (result.x["size"] == 1).all()
    np.testing.assert_allclose(result.x["spins"], fields / lengths, atol=1e-6)
    np.testing.assert_allclose(result.fun, 1 - lengths.sum((1, 2)), rtol=1e-12)
    np.testing.assert_allclose(derivative, -fields / lengths, atol=1e-6)


def test_a_solvers_state_is_on_the_manifold_and_can_be_stored(tmp_path):
    matrix, x0 = hermitian(float), random((N,), float)
    solver = jaxcg.Solver(trace, manifold=Sphere(), **OPTIONS)
    first = solver.init(x0, matrix)
    np.testing.assert_allclose(first.x, x0 / np.linalg.norm(x0), rtol=1e-14)
    jaxcg.save_state(tmp_path / "state", solver.step(first, matrix))
    state = jaxcg.load_state(tmp_path / "state", jax.eval_shape(solver.init, x0, matrix))
    solver, state = pickle.loads(pickle.dumps((solver, state)))
    while not state.done:
        state = solver.step(state, matrix)
    assert state.success and state.fun == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-10)
    with pytest.raises(ValueError, match="does not fit this solver"):
        jaxcg.Solver(trace, **OPTIONS).step(state, matrix)


@pytest.mark.parametrize(
    ("x0", "options", "error", "words"),
    [
        (np.zeros(3), {"manifold": Sphere()}, ValueError, "zero vector"),
        (np.eye(3, 2), {"manifold": Sphere(axis=-1)}, ValueError, "zero vector"),
        (np.ones((3, 2)), {"manifold": Stiefel()}, ValueError, "linearly dependent"),
        (np.eye(2, 3), {"manifold": Stiefel()}, ValueError, "no more columns than rows"),
        (np.ones(3), {"manifold": Sphere(axis=1)}, ValueError, "Name axes that it has"),
        (np.ones(3), {"manifold": Sphere(), "bounds": (0, None)}, ValueError, "and bounds"),
        (np.ones(3), {"manifold": Sphere(), "max_evals": 1}, ValueError, "2 or more"),
        (np.ones(3), {"manifold": Sphere}, TypeError, r"must be jaxcg.Sphere\(\)"),
        ({"a": np.ones(3)}, {"manifold": {"b": Sphere()}}, ValueError, "does not exist"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(x0, options, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(jnp.sum, x0, **options)


def test_a_batch_refuses_a_zero_start_and_a_fit_any_manifold():
    with pytest.raises(ValueError, match="zero vector"):
        jaxcg.minimize_batch(jnp.sum, np.eye(3, 2), manifold=Sphere())
    with pytest.raises(TypeError, match="Only minimize"):
        jaxcg.fit(lambda x: x, np.ones(2), np.ones(2), manifold=Sphere())


@pytest.mark.parametrize("columns", [3, 40])
def test_the_retraction_is_gram_and_schmidts_for_few_columns_and_for_many(columns):
    x = random((2, 60, columns), complex)
    q, r = np.linalg.qr(x)
    signs = np.sign(np.diagonal(r, axis1=-2, axis2=-1))[:, None]
    np.testing.assert_allclose(jax.jit(Stiefel()._retract)(x), q * signs, atol=1e-13)


def test_the_rows_of_a_matrix_or_the_problems_of_a_batch_may_be_sharded():
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    targets = random((4, 8, 2), float)
    options = {"manifold": Stiefel(), **OPTIONS}

    def distance(x, target):
        return jnp.sum((x - target) ** 2)

    one = jaxcg.minimize(distance, jax.device_put(np.eye(8, 2), rows), targets[0], **options)
    spread = jax.device_put(targets, rows)
    batch = jaxcg.minimize_batch(distance, np.eye(8, 2), spread, in_axes=(None, 0), **options)
    u, _, vt = np.linalg.svd(targets, full_matrices=False)
    np.testing.assert_allclose(one.x, u[0] @ vt[0], atol=1e-6)
    np.testing.assert_allclose(batch.x, u @ vt, atol=1e-6)
