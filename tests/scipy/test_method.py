"""`scipy_method`, through the real `scipy.optimize.minimize`. Most tests share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.quick

X0 = np.array([-1.2, 1.0, -1.2, 1.0, 1.1])
ONES = np.ones(5)


def minimize(fun=rosen, x0=X0, args=(), *, jac=rosen_der, options=None, **keywords):
    return optimize.minimize(fun, x0, args, jaxcg.scipy_method, jac, options=options, **keywords)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)


def test_the_result_is_scipys_own_and_counts_real_calls():
    fun, jac = Counted(rosen), Counted(rosen_der)
    result = minimize(fun, jac=jac)
    assert type(result) is optimize.OptimizeResult
    assert set(result) == {"hess_inv", *optimize.minimize(rosen, ONES, jac=rosen_der, method="CG")}
    assert (result.success, result.status, result.message) == (True, 0, Status.CONVERGED.message)
    np.testing.assert_allclose(result.x, ONES, atol=1e-5)
    assert result.fun == rosen(result.x)
    np.testing.assert_array_equal(result.jac, rosen_der(result.x))
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
    assert result.x.flags.writeable


def test_it_follows_minimize():
    def in_jax(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    options = {"method": "hs", "line_search": "wolfe", "restart": jaxcg.Restart(every=4)}
    expected = jaxcg.minimize(in_jax, X0, gtol=1e-5, max_iter=12, **options)
    found = minimize(options={"maxiter": 12, **options})
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)
    assert (found.status, found.success, found.nit) == (Status.MAX_ITER, False, 12)
    assert found.njev == expected.njev
    assert found.nfev <= expected.nfev


@pytest.mark.parametrize("through_scipy", [True, False])
def test_jac_true(through_scipy):
    fun = Counted(lambda x: (rosen(x), rosen_der(x)))
    result = (minimize if through_scipy else jaxcg.scipy_method)(fun, X0, jac=True)
    np.testing.assert_allclose(result.x, ONES, atol=1e-5)
    assert result.nfev == result.njev == len(fun.points)


@pytest.mark.parametrize("tol", [1e-4, 1e-7], ids=["forward", "then central"])
def test_differences(tol):
    fun = Counted(rosen)
    result = minimize(fun, jac=None, tol=tol)
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 2 * tol
    assert result.nfev == len(fun.points)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-3}, 1e-3 * ONES),
        ({"eps": 1e-3 * np.arange(1, 6)}, 1e-3 * np.arange(1, 6)),
        ({"finite_diff_rel_step": 1e-4}, 1e-4 * np.abs(X0)),
        ({"eps": -1e-3}, 1e-3 * ONES),
        ({"eps": 1e-30}, 2.0**-26 * np.abs(X0)),
    ],
)
def test_the_steps_of_differences(options, steps):
    fun = Counted(rosen)
    minimize(fun, jac=None, options={"maxiter": 0, **options})
    np.testing.assert_allclose(np.array(fun.points[1:]) - X0, np.diag(steps), rtol=1e-7)


def test_workers_compute_the_differences():
    batches = []
    options = {"maxiter": 2, "workers": lambda f, points: batches.append(f) or map(f, points)}
    assert minimize(jac=None, options=options).njev == len(batches) > 0


def test_tol_is_the_default_of_gtol():
    def norm(**keywords):
        return np.abs(minimize(**keywords).jac).max()

    assert norm(tol=1e-11) <= 1e-11 < norm(tol=1e-11, options={"gtol": 0.1}) <= 0.1


def test_any_norm():
    gradient = rosen_der(X0)
    between = (np.linalg.norm(gradient, 1) + np.linalg.norm(gradient, 2)) / 2
    assert minimize(tol=between).nit == 0
    result = minimize(tol=between, options={"norm": 1})
    assert result.nit > 0
    assert np.linalg.norm(result.jac, 1) <= between


def test_no_gtol_solves_to_full_precision_at_any_scale():
    scaled = {"fun": lambda x: 1e-12 * rosen(x), "jac": lambda x: 1e-12 * rosen_der(x)}
    result = minimize(**scaled, options={"gtol": None})
    assert result.success
    np.testing.assert_allclose(result.x, ONES, atol=1e-9)


def test_c1_and_c2_hold_at_every_step():
    points = minimize(options={"c1": 1e-3, "c2": 0.01, "return_all": True, "maxiter": 10}).allvecs
    assert len(points) == 11
    for x, step in zip(points, np.diff(points, axis=0), strict=False):
        assert rosen(x + step) <= rosen(x) + 1e-3 * rosen_der(x) @ step
        assert abs(rosen_der(x + step) @ step) <= 0.01 * abs(rosen_der(x) @ step)


def test_both_styles_of_callback_see_every_iterate():
    plain, results = [], []
    result = minimize(callback=plain.append, options={"return_all": True})
    minimize(callback=lambda intermediate_result: results.append(intermediate_result))
    np.testing.assert_array_equal([X0, *plain], result.allvecs)
    np.testing.assert_array_equal([r.x for r in results], plain)
    assert [r.fun for r in results] == [rosen(x) for x in plain]
    assert len(plain) == result.nit


def test_stop_iteration():
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    result = minimize(callback=callback)
    assert (result.nit, result.status, result.success) == (3, 99, False)
    assert result.fun <= rosen(seen[-1])


def test_stop_iteration_on_the_last_iteration_and_empty_constraints_are_as_in_scipy():
    def callback(x):
        if abs(x[0]) < 1e-6:
            raise StopIteration

    for method in ("L-BFGS-B", jaxcg.scipy_method):
        keywords = {"method": method, "callback": callback, "constraints": {}}
        result = optimize.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, **keywords)
        assert (result.status, result.success) == (99, False)


def test_functions_may_overwrite_x_and_reuse_a_buffer():
    buffer = np.empty(5)

    def fun(x, shift):
        x -= shift
        return np.array([rosen(x)])

    def jac(x, shift):
        x -= shift
        buffer[:] = rosen_der(x)
        return buffer

    result = minimize(fun, [1, 3, 1, 3, 3], args=2.0, jac=jac, callback=lambda x: x.fill(0))
    np.testing.assert_allclose(result.x, 3 * ONES, atol=1e-5)


def test_float64_with_x64_off_which_the_objective_does_not_see():
    settings = set()

    def fun(x):
        settings.add(jax.config.jax_enable_x64)
        return rosen(x)

    with jax.enable_x64(False):
        result = minimize(fun, tol=1e-11, callback=fun)
    assert settings == {False}
    np.testing.assert_allclose(result.x, ONES, atol=1e-10)


def test_differences_of_a_float32_objective():
    result = minimize(lambda x: np.sum((x.astype(np.float32) - 3) ** 2), jac=None, tol=1e-2)
    np.testing.assert_allclose(result.x, 3 * ONES, atol=1e-2)


@pytest.mark.parametrize(
    ("fun", "jac", "status"),
    [
        (lambda x: np.nan, None, Status.NON_FINITE),
        (rosen, lambda x: -rosen_der(x), Status.LINE_SEARCH_FAILED),
        (np.sum, np.ones_like, Status.UNBOUNDED),
    ],
)
def test_failures_are_reported(fun, jac, status):
    result = minimize(fun, jac=jac)
    assert (result.status, result.success) == (status, False)
    assert np.isfinite(result.x).all()
    assert not result.fun > fun(X0)


def test_an_exception_in_the_objective_passes_through():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: rosen(x) if np.array_equal(x, X0) else 1 / 0)


def test_basinhopping_can_use_it():
    keywords = {"method": jaxcg.scipy_method, "jac": rosen_der}
    assert optimize.basinhopping(rosen, X0, niter=2, minimizer_kwargs=keywords, rng=0).fun < 1e-9


def test_only_disp_prints(capsys):
    minimize()
    assert capsys.readouterr().out == ""
    result = minimize(options={"disp": True})
    assert f"{result.nit} iterations, {result.nfev} values" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "category", "message"),
    [
        ({"hess": optimize.rosen_hess}, RuntimeWarning, "does not use Hessian"),
        (
            {"options": {"max_iter": 3}},
            optimize.OptimizeWarning,
            "Unknown solver options: max_iter",
        ),
    ],
)
def test_warnings_point_at_the_caller(keywords, category, message):
    with pytest.warns(category, match=message) as caught:
        minimize(x0=ONES, **keywords)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 4}, "for each of the 5 variables"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, "cannot handle constraints"),
        ({"constraints": [optimize.LinearConstraint(ONES, 0, 1)]}, "cannot handle constraints"),
        ({"x0": [1j]}, "only real ones"),
        ({"fun": lambda x: x}, "must return one real number"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, "pass jac=True"),
        ({"jac": lambda x: x[:2]}, "must hold 5 real numbers"),
        ({"tol": -1.0}, "gtol must be"),
        ({"options": {"maxiter": -1}}, "maxiter must be"),
        ({"options": {"norm": 0}}, "norm must be"),
        ({"options": {"c1": 0.5, "c2": 0.4}}, "c1 must be less than c2"),
        ({"options": {"eps": 0}}, "eps must be a number other than 0"),
        ({"options": {"workers": 4}}, "function like map"),
        ({"options": {"method": "bfgs"}}, "Unknown method"),
        ({"jac": None, "options": {"gtol": None}}, "pass jac"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**keywords)


def test_hess_inv_is_an_operator_that_is_exact_on_a_small_quadratic():
    matrix = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 9]])
    result = optimize.minimize(
        lambda x: x @ matrix @ x / 2 - x.sum(),
        np.zeros(3),
        jac=lambda x: matrix @ x - 1,
        method=jaxcg.scipy_method,
        options={"method": "hs"},
    )
    np.testing.assert_allclose(result.hess_inv.todense(), np.linalg.inv(matrix), atol=1e-9)
    np.testing.assert_allclose(result.hess_inv @ np.ones(3), result.x, atol=1e-9)
