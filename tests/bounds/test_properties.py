"""Random problems with bounds, against SciPy's active-set solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jaxcg
from jaxcg import linesearch, methods
from tests.bounds._recording import Recorder, assert_within

ROWS, COLUMNS = 20, 8


def misfit(x, matrix, target):
    return 0.5 * jnp.sum((matrix @ x - target) ** 2)


def random_problem(seed):
    """Correlated columns, and every mixture of open, closed and one-sided intervals."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(ROWS, COLUMNS)) + random.normal(size=(ROWS, 1))
    target = matrix @ random.normal(0, 2, COLUMNS) + random.normal(size=ROWS)
    lower = np.where(random.random(COLUMNS) < 0.2, -np.inf, random.integers(-8, 4, COLUMNS) / 8)
    upper = np.where(random.random(COLUMNS) < 0.2, np.inf, random.integers(4, 9, COLUMNS) / 8)
    solution = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14)
    return random.normal(0, 2, COLUMNS), (matrix, target), (lower, upper), solution


def assert_solved(result, bounds, solution, atol):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, solution.x, atol=atol)
    for side, sign in zip(bounds, (-1, 1), strict=True):
        active = solution.active_mask == sign
        np.testing.assert_array_equal(np.asarray(result.x)[active], side[active])


def any_method(index):
    rules = [methods.get(name).coefficients for name in methods.NAMES]
    return lambda p: jax.lax.switch(index, [functools.partial(rule, p) for rule in rules])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {}),
        (np.float32, {}),
        (np.float64, {"gtol": 1e-8, "method": "lbfgs", "memory": 2}),
        (np.float32, {"gtol": 1e-3, "method": "hs", "memory": 3}),
        (np.float32, {"method": "dai-kou", "preconditioner": "diagonal"}),
        (np.float64, {"gtol": 1e-8, "method": "prp+", "preconditioner": lambda v: v + v.mean()}),
        (np.float64, {"gtol": 1e-8, "line_search": linesearch.wolfe(probe=False)}),
    ],
)
def test_it_agrees_with_lsq_linear_and_stays_in_the_box(dtype, options):
    fun = Recorder(misfit)
    solve = jax.jit(lambda x, args, box: jaxcg.minimize(fun, x, args, bounds=box, **options))
    for seed in range(25):
        x0, args, bounds, solution = random_problem(seed)
        result = solve(x0.astype(dtype), tuple(a.astype(dtype) for a in args), bounds)
        assert_solved(result, bounds, solution, atol=1e-3 if dtype is np.float32 else 1e-7)
        points = fun.take()
        assert_within(points, *bounds)
        assert len(points) == result.nfev
        gradient = args[0].T @ (args[0] @ np.asarray(result.x) - args[1])
        np.testing.assert_allclose(result.jac, gradient, atol=1e-3)


@pytest.mark.parametrize("gtol", [None, 1e-7])
@pytest.mark.parametrize("line_search", linesearch.NAMES)
def test_every_method_with_every_search(line_search, gtol):
    @jax.jit
    def solve(index, x0, args, bounds):
        options = {"method": any_method(index), "line_search": line_search, "gtol": gtol}
        return jaxcg.minimize(misfit, x0, args, bounds=bounds, **options)

    for seed in range(3 * len(methods.NAMES)):
        x0, args, bounds, solution = random_problem(seed)
        assert_solved(solve(seed % len(methods.NAMES), x0, args, bounds), bounds, solution, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("noise", [0.0, 0.3], ids=["degenerate", "strict"])
def test_it_agrees_with_nnls_in_any_units(noise, dtype):
    """Without noise the gradient is zero on the bounds too, so that rounding decides its sign."""
    for seed in range(40):
        random = np.random.default_rng(seed)
        matrix, units = random.random((60, 20)), 2.0 ** random.integers(-12, 12, 20) ** (seed % 2)
        target = matrix @ np.maximum(random.normal(size=20), 0) + noise * random.normal(size=60)
        args = ((matrix * units).astype(dtype), target.astype(dtype))
        result = jaxcg.minimize(misfit, np.zeros(20, dtype), args, bounds=(0, None))
        assert result.success, (seed, result.message)
        error = np.asarray(result.x) * units - nnls(matrix, target)[0]
        assert np.abs(error).max() < (2e-3 if dtype is np.float32 else 1e-9)


def test_after_a_failure_the_best_point_is_in_the_box():
    fun = Recorder(misfit)
    x0, args, bounds, _ = random_problem(0)
    for budget in range(1, 12):
        result = jaxcg.minimize(fun, x0, args, bounds=bounds, max_evals=budget, gtol=1e-12)
        values = [misfit(point, *args) for point in fun.take()]
        assert_within(result.x, *bounds)
        assert len(values) <= budget
        np.testing.assert_allclose(result.fun, min(values), rtol=1e-12)
