"""Inputs on which other minimisers fail, for every method and line search in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.core import zoo

PROMPT = 500  # Evaluations; the limit is a million.


@pytest.fixture(params=zoo.SETTINGS, ids=str, scope="module")
def setting(request):
    return request.param


def assert_solved(setting, name, accuracy=None, **units):
    for method, result, error in setting.outcomes(name, **units):
        assert result.success, (method, result.message)
        assert error <= (accuracy or 1000 * setting.eps), method


@pytest.mark.parametrize("name", ["nan", "infinite"])
def test_a_start_that_is_not_finite_is_returned_at_once(setting, name):
    for _, result, _ in setting.outcomes(name):
        assert (result.status, result.nit, result.nfev) == (Status.NON_FINITE, 0, 1)
        np.testing.assert_array_equal(result.x[:2], [3, 4])


@pytest.mark.parametrize("search", jaxcg.linesearch.NAMES)
def test_a_degenerate_minimum_meets_each_tolerance(search):
    def solve(gtol):
        return zoo.with_every_method(lambda x: (x - 2) ** 6, 0.3, line_search=search, gtol=gtol)

    results = jax.lax.map(solve, jnp.array([1e-3, 1e-12]))
    assert results.success.all()
    assert np.all(6 * np.abs(np.asarray(results.x) - 2) ** 5 <= [[1e-3], [1e-12]])


def test_a_kink_is_found_promptly(setting):
    for method, result, error in setting.outcomes("kink"):
        x = result.x[0]
        assert error < 1e-5 and result.nfev < PROMPT, method
        assert result.fun == max(2 * (x - x.dtype.type(0.7)), x.dtype.type(0.7) - x)


@pytest.mark.parametrize("name", ["ramp", "saddle"])
def test_an_unbounded_objective_is_called_so(setting, name):
    for method, result, _ in setting.outcomes(name):
        assert result.status == Status.UNBOUNDED and result.nfev < PROMPT, method
        assert np.isfinite(result.x).all() and np.isfinite(result.fun)
        assert "unbounded" in result.message


@pytest.mark.parametrize("name", ["ellipse", "regression", "logistic", "barrier", "bowl at zero"])
def test_a_start_at_the_answer_is_almost_no_work(setting, name):
    x0, case = zoo.pose(name, setting.dtype)
    exact, _ = zoo.pose(name, setting.dtype, start=zoo.PROBLEMS[name].solution)
    for method in setting.methods:
        for start in (exact, zoo.solve(x0, case, method, setting.search).x):
            result = zoo.solve(start, case, method, setting.search)
            # The search for negative curvature, which no start is spared, has a bound of its own.
            others = result.nfev - (5 + result.nit)
            assert result.success and result.nit <= 8 and others <= 30, method


def test_a_gradient_of_the_wrong_sign_fails_with_advice(setting):
    for method, result, _ in setting.outcomes("wrong sign"):
        assert result.status == Status.LINE_SEARCH_FAILED and result.nfev < PROMPT, method
        assert "Check the gradient" in result.message
        assert result.fun <= 13 * (1 + 1000 * setting.eps)


@pytest.mark.parametrize("name", ["ellipse", "rosenbrock", "regression"])
def test_a_limit_reached_on_converging_is_success(setting, name):
    x0, case = zoo.pose(name, setting.dtype)
    for method in setting.methods:
        free = zoo.solve(x0, case, method, setting.search)
        tight = zoo.solve(x0, case, method, setting.search, max_iter=free.nit)
        assert tight.success and tight.nit == free.nit, method


def test_the_scale_of_the_objective_hardly_matters(setting):
    runs = [list(setting.outcomes("ellipse", scale=scale)) for scale in (1e-12, 1, 1e12)]
    for outcomes in zip(*runs, strict=True):
        (method, *_), results, errors = zip(*outcomes, strict=True)
        assert all(result.success for result in results), method
        assert max(errors) <= 100 * setting.eps, method
        if method != "dai-liao":  # Its constant is a curvature.
            assert np.ptp([result.nit for result in results]) <= 5, method


def test_a_shallow_bowl_takes_a_few_iterations(setting):
    for method, result, error in setting.outcomes("shallow"):
        assert result.success and result.nit <= 12 and error <= 100 * setting.eps, method


@pytest.mark.parametrize("shift", [1000, 1e8])
def test_a_constant_costs_no_accuracy(setting, shift):
    assert_solved(setting, "ladder", shift=shift)


@pytest.mark.parametrize("scale", [1e25, 1e-25])
def test_no_inner_product_overflows_or_vanishes(setting, scale):
    assert_solved(setting, "ladder", scale=scale)


def test_a_step_beyond_the_domain_is_taken_back(setting):
    assert_solved(setting, "barrier", accuracy=setting.eps)


@pytest.mark.parametrize("start", [-10, 3])
def test_an_exponential_wall_from_either_side(setting, start):
    assert_solved(setting, "wall", start=(start, start))


def test_a_nan_gradient_shortens_the_step(setting):
    x0, _ = zoo.pose("nan gradient", setting.dtype, start=[1.1])
    value, grad = jax.jit(jax.value_and_grad(zoo.PROBLEMS["nan gradient"].fun))(x0[:1])
    assert np.isfinite(value) and np.isnan(grad)
    assert_solved(setting, "nan gradient")


def test_aux_belongs_to_the_returned_point(setting):
    for name in ("rosenbrock", "kink", "edge", "wrong sign"):
        for method, result, _ in setting.outcomes(name):
            np.testing.assert_array_equal(result.aux, result.x, method)


def test_under_vmap_each_problem_meets_its_own_fate():
    names = ["nan", "ramp", "wrong sign", "barrier", "wall", "ellipse", "nan gradient", "kink"]
    posed = [zoo.pose(name, "float32") for name in names]
    starts, cases = jax.tree.map(lambda *rows: np.stack(rows), *posed)
    turns = []

    def solve(x0, case):
        def counted(x):
            jax.debug.callback(lambda: turns.append(1))
            return zoo.objective(x, case)[0]

        return jaxcg.minimize(counted, x0)

    batch = jax.jit(jax.vmap(solve))
    results = jax.device_get(batch(starts, cases))
    for i, (x0, case) in enumerate(posed):
        alone = zoo.solve(x0, case)
        assert results.status[i] == alone.status, names[i]
        if alone.success:
            np.testing.assert_allclose(results.x[i], alone.x, atol=1e-5)

    def turns_with_first_start(first):
        turns.clear()
        rosenbrock, case = zoo.pose("rosenbrock", "float32")
        starts = np.stack([rosenbrock + np.float32(first)] + [rosenbrock] * (len(names) - 1))
        results = batch(starts, jax.tree.map(lambda a: np.stack([a] * len(names)), case))
        jax.effects_barrier()
        return results.status.tolist(), len(turns)

    (statuses, poisoned), (_, clean) = turns_with_first_start(np.nan), turns_with_first_start(0)
    assert statuses == [Status.NON_FINITE] + [Status.CONVERGED] * (len(names) - 1)
    assert poisoned <= clean + 2


def test_an_objective_that_rounds_to_float32_inside_is_solved_promptly():
    def loss(x, a, b):
        return jnp.sum((a @ x.astype("float32") - b) ** 2).astype(float) + 1e-9 * jnp.sum(x * x)

    for seed in range(10):
        random = np.random.default_rng(seed)
        a, b = random.normal(size=(50, 10)).astype("f4"), random.normal(size=50).astype("f4")
        result = jaxcg.minimize(loss, np.zeros(10), (a, b))
        assert result.success and result.nfev <= PROMPT, seed
        np.testing.assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-5)


def test_a_huge_value_outside_the_domain_costs_what_infinity_does():
    def loss(x, outside):
        inside = jnp.all(x > 0)
        safe = jnp.where(inside, x, 1)
        return jnp.where(inside, jnp.sum(safe - np.array([0.01, 3]) * jnp.log(safe)), outside)

    for start in np.random.default_rng(0).uniform(500, 2000, (10, 2)):
        huge, infinite = (jaxcg.minimize(loss, start, (outside,)) for outside in (1e25, np.inf))
        assert huge.success and int(huge.nfev) <= 1.5 * int(infinite.nfev)
        np.testing.assert_allclose(huge.x, [0.01, 3])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_tip_of_a_cone_is_called_a_kink(dtype):
    for centre in np.random.default_rng(0).normal(size=(10, 3)).astype(dtype):
        result = jaxcg.minimize(lambda x, c: jnp.linalg.norm(x - c), np.zeros(3, dtype), (centre,))
        assert result.status == Status.LINE_SEARCH_FAILED and "kink" in result.message
        np.testing.assert_allclose(result.x, centre, atol=1e-5)
