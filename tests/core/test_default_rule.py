"""With no options: success and nearly all the digits on smooth problems, and no false success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import _models
from jaxcg import Status
from tests.core import zoo

UNITS = {
    "as given": {},
    "tiny values": {"scale": 1e-12},
    "huge values": {"scale": 1e9},
    "shifted": {"shift": 1e8},
    "shifted down": {"shift": -1e3},
    "tiny variables": {"unit": 1e-9},
    "large variables": {"unit": 1e4},
    "mixed variables": {"unit": 10.0 ** np.array([-2, 2, 0, 1, -1, 2, -2, 0])},
}


@pytest.fixture(params=zoo.AUTO, ids=str, scope="module")
def setting(request):
    return request.param


def outcome(setting, name, **units):
    ((_, result, error),) = setting.outcomes(name, **units)
    return result, error


@pytest.mark.parametrize("units", UNITS)
def test_regular_problems_are_solved_in_any_units(setting, units):
    for name in zoo.REGULAR.keys() - {"correction"}:
        result, error = outcome(setting, name, **UNITS[units])
        assert result.success and error <= 3000 * setting.eps, (name, result.message, error)


@pytest.mark.parametrize("units", ["as given", "tiny values", "huge values", "shifted"])
def test_degenerate_minima_are_solved(setting, units):
    for name in zoo.DEGENERATE:
        result, error = outcome(setting, name, **UNITS[units])
        # Beside a constant of 1e8, the slope along this one's flat valley counts as rounding.
        power = 0.3 if (name, units) == ("powell singular", "shifted") else 0.5
        assert result.success and error <= 3 * setting.eps**power, (name, result.message, error)


@pytest.mark.parametrize("units", ["as given", "tiny values", "tiny variables"])
def test_stiff_variables_do_not_hide_the_others(setting, units):
    for name in zoo.BADLY_SCALED:
        result, error = outcome(setting, name, **UNITS[units])
        # This curvature is over 1e33, which float32 cannot tell from an infinite one.
        may_fail = (name, units) == ("stiff", "tiny variables") and setting.eps > 1e-10
        assert result.success or may_fail, (name, result.message)
        assert error <= setting.eps**0.5, (name, error)


def test_a_solution_far_from_the_start_is_not_taken_for_divergence(setting):
    for name, units in [("brown", {"origin": 100}), ("ellipse", {"unit": 1e12, "shift": -1e3})]:
        assert outcome(setting, name, **units)[0].success, name


@pytest.mark.parametrize("distance", [1e2, 1e3, 1e4])
def test_far_starts(setting, distance):
    random = np.random.default_rng(0)
    for name in ("rosenbrock", "bowl", "logistic", "pseudo-huber", "quartic"):
        for _ in range(20):
            start = distance * random.uniform(-1, 1, len(zoo.PROBLEMS[name].start))
            result, error = outcome(setting, name, start=start)
            assert result.success and error <= setting.eps**0.5, (name, start, result.message)


def test_a_solution_at_zero(setting):
    for name, problem in zoo.REGULAR.items():
        result, error = outcome(setting, name, origin=-zoo.padded(problem.solution))
        assert result.success and error <= 3000 * setting.eps, (name, result.message, error)
    assert not outcome(setting, "bowl at zero")[0].x.any()


def test_a_small_correction_to_large_numbers(setting):
    """The objective adds 10 to `x`, so its gradient is far noisier than rounding in `x` implies."""
    x0, case = zoo.pose("correction", setting.dtype)
    for _ in range(2):
        result = zoo.solve(x0, case)
        assert result.success and zoo.error(result.x, case) <= 30 * setting.eps
        x0 = result.x


def test_a_restart_is_almost_no_work(setting):
    work = []
    for name in zoo.REGULAR:
        x0, case = zoo.pose(name, setting.dtype)
        again = zoo.solve(zoo.solve(x0, case).x, case)
        assert again.success and again.nit <= 6, name
        work.append(again.nfev)
    assert np.median(work) <= 8


def test_variables_that_the_objective_ignores_stay_put(setting):
    x0, case = zoo.pose("regression", setting.dtype)
    x0[2:], case = 7, case._replace(problem=zoo.pose("rosenbrock", setting.dtype)[1].problem)
    result = zoo.solve(x0, case)
    assert result.success and np.all(result.x[2:] == 7)


@pytest.mark.parametrize("units", UNITS)
def test_no_success_where_there_is_no_stationary_point(setting, units):
    for name in zoo.HOPELESS.keys() - {"ridge", "kink"}:
        result, _ = outcome(setting, name, **UNITS[units])
        assert not result.success and np.isfinite(result.x).all(), name


@pytest.mark.parametrize("units", [name for name in UNITS if name != "shifted"])
def test_a_solve_that_jams_on_a_ridge_is_no_success(setting, units):
    result, error = outcome(setting, "ridge", **UNITS[units])
    assert not result.success or error < 1e-3


@pytest.mark.parametrize(
    ("name", "units", "status"),
    [
        ("edge", {}, Status.NON_FINITE),
        ("logarithm", {}, Status.UNBOUNDED),
        ("logarithm", {"shift": 1000}, Status.UNBOUNDED),
        ("ramp", {"shift": 1e8}, Status.UNBOUNDED),
        ("kink", {}, Status.LINE_SEARCH_FAILED),
    ],
)
def test_a_failure_names_its_cause(setting, name, units, status):
    assert outcome(setting, name, **units)[0].status == status


def test_a_limit_is_not_success_until_the_solve_is_close(setting):
    for name in ("rosenbrock", "logistic", "regression"):
        x0, case = zoo.pose(name, setting.dtype)
        for limit in range(zoo.solve(x0, case).nit):
            result = zoo.solve(x0, case, max_iter=limit)
            assert result.nit <= limit
            assert result.status == Status.MAX_ITER or zoo.error(result.x, case) < 1e-2


def test_a_mean_over_a_million_terms():
    noise = np.random.default_rng(0).normal(size=(2, 10**6))

    def loss(x, data):
        return jnp.mean((x[0] - data[0]) ** 2 + 3 * (x[1] - data[1]) ** 2)

    with jax.enable_x64(False):
        for centre, spread in [(3, 1), (0, 1), (0, 1000), (1e4, 1)]:
            data = (centre + spread * noise).astype(np.float32)
            result = jaxcg.minimize(loss, [0, 0], data)
            assert result.success and result.nfev < 100, (centre, spread, result.message)
            mean = data.mean(axis=1, dtype=float)
            np.testing.assert_allclose(result.x, mean, atol=3e-6 * max(centre, spread))


def test_a_limit_at_the_foot_of_a_penalty_is_no_success():
    """Uphill the curvature is a million times what it is downhill."""

    def loss(x):
        return jnp.sum(x**2 / 2 + 1e6 * jnp.maximum(x - 1, 0) ** 2)

    for limit in range(5):
        result = jaxcg.minimize(loss, np.array([2.0], "f4"), max_iter=limit)
        assert not result.success or abs(result.x[0]) < 1e-3


def test_every_budget_ends_in_a_final_status():
    """One variable is small enough to be tried at zero, which takes an evaluation of its own."""

    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre)) + 0.3 * jnp.sum(x - centre) ** 2 + 0.1 * x[0]

    @jax.jit
    def solve(centre, budget):
        return jaxcg.minimize(fun, np.ones(3, np.float32), (centre,), max_evals=budget)

    for small in np.linspace(-0.022, -0.016, 7):
        for budget in range(1, 45):
            result = solve(np.float32([-0.7, -1.3, small]), budget)
            assert int(result.status) in (0, jaxcg.Status.MAX_EVALS) and result.nfev <= budget


@pytest.mark.parametrize("model", [_models.atoms, _models.logistic_regression])
def test_a_large_fit_in_float32_succeeds_without_spending_most_of_its_time_on_tests(model):
    """The atoms are free to rotate, so the Hessian at their minimum is singular."""
    njev = nit = 0
    for seed in range(10):
        problem, exact = (_models.instance(model, t, seed) for t in (np.float32, np.float64))
        result = jaxcg.minimize(problem.fun, problem.x0, problem.args)
        x, joint = np.asarray(result.x, float), jax.jit(jax.value_and_grad(exact.fun))
        least = scipy.optimize.minimize(
            lambda z, joint=joint, x=x, exact=exact: [
                np.ravel(part) for part in joint(z.reshape(x.shape), *exact.args)
            ],
            x.ravel(),
            method="L-BFGS-B",
            jac=True,
            options={"ftol": 0, "gtol": 0, "maxiter": 30},
        ).fun
        assert result.success and joint(x, *exact.args)[0] - least < 2e-6 * abs(least), seed
        assert result.njev < 4 * result.nit, seed
        njev, nit = njev + result.njev, nit + result.nit
    assert njev < 3 * nit


def test_a_singular_minimum_at_zero_is_solved_from_any_start(setting):
    """On the way there, the value stays within a few times the cost of rounding `x`."""
    usual = np.array(zoo.PROBLEMS["powell singular"].start)
    for factors in np.random.default_rng(0).normal(1, 0.5, (200, 4)):
        result, error = outcome(setting, "powell singular", start=usual * factors)
        assert result.success and error <= setting.eps**0.5, (factors, result.message)
