"""A success is a minimum: no saddle, no point on the way to infinity, and no valley's floor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.core import families

precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


@precisions
@pytest.mark.parametrize("name", families.SADDLES)
def test_a_symmetric_start_does_not_end_on_a_saddle(name, dtype):
    family = families.SADDLES[name]
    for seed in range(4 if "large" in name else 24):
        result = family.solve(seed, dtype)
        found, least = family.values(seed, dtype, result.x)
        x0, data, _ = family.instance(seed, float)
        assert result.success and found - least <= 1e-4 * (family.value(np, x0, *data) - least), (
            seed
        )
        assert found <= least + 1e-3 * abs(least) or "factorisation" in name, seed


def double_well(x):
    return jnp.sum((x[0] ** 2 - 1) ** 2 + x[1] ** 2)


def test_every_front_end_leaves_a_start_whose_gradient_is_zero():
    x0, solver = np.zeros(2), jaxcg.Solver(double_well)
    state = solver.init(x0)
    while not state.done:
        state = solver.step(state)
    lanes = jaxcg.minimize_batch(double_well, np.zeros((3, 2)), lanes=2)
    host = scipy.optimize.minimize(
        jax.value_and_grad(double_well),
        x0,
        jac=True,
        method=jaxcg.scipy_method,
        tol=None,
        options={"gtol": None},
    )
    for result in (jaxcg.minimize(double_well, x0, method="gdshs"), state, lanes, host):
        assert np.all(result.success) and np.all(np.abs(np.abs(result.x) - np.array([1, 0])) < 1e-7)


def test_with_a_gtol_success_keeps_its_plain_meaning():
    result = jaxcg.minimize(double_well, np.zeros(2), gtol=1e-8)
    assert result.success and result.nfev == 1 and result.fun == 1


@precisions
@pytest.mark.parametrize("name", families.SEPARABLE)
def test_separable_classes_have_no_minimiser(name, dtype):
    for seed in range(12):
        result = families.SEPARABLE[name].solve(seed, dtype)
        assert not result.success and "separable classes" in result.message, seed
        # Rounding in the cross-entropy's gradient can end a search before the gradient has faded.
        assert result.status == Status.UNBOUNDED or name == "cross-entropy"
        assert result.nfev < 25 * (result.nit + 10)


def test_a_gradient_that_has_faded_is_not_tested_until_it_passes():
    family = families.SEPARABLE["softplus in raw units"]
    assert sum(family.solve(seed, "float32").success for seed in range(200)) <= 2


@pytest.mark.parametrize(("dtype", "noise"), [("float32", 1e-4), ("float64", 5e-9)])
def test_a_close_fit_is_not_taken_for_a_value_that_falls_for_ever(dtype, noise):
    """With this noise the least value is about `eps` times the first."""
    random = np.random.default_rng(0)
    designs, truths = random.normal(size=(60, 50, 4)), random.normal(size=(60, 4))
    targets = np.einsum("bij,bj->bi", designs, truths) + noise * random.normal(size=(60, 50))
    result = jaxcg.minimize_batch(
        lambda w, a, y: jnp.mean((a @ w - y) ** 2),
        np.zeros((60, 4), dtype),
        (designs.astype(dtype), targets.astype(dtype)),
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x, truths, atol=noise)


def endless_valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 - x[0]


def fading_valley(x):
    return (x[0] - 3 * x[1]) ** 2 - jnp.log1p(x[0] ** 2)


def from_far_and_near(fun):
    """How such valleys round depends on the compiler, so their tests are run with every JAX."""
    random = np.random.default_rng(0)
    starts = random.normal(size=(200, 2)) * 10 ** random.uniform(-1, 3, (200, 1))
    return jax.lax.map(lambda x0: jaxcg.minimize(fun, x0), starts.astype("float32"))


@pytest.mark.quick
def test_rounding_seldom_excuses_a_value_that_keeps_falling_below_zero():
    assert from_far_and_near(endless_valley).success.sum() <= 25


@pytest.mark.quick
def test_a_solve_that_noise_has_led_far_uphill_is_no_success():
    result = from_far_and_near(fading_valley)
    assert not (result.success & (result.fun > 0)).any()


@pytest.mark.parametrize("constant", [1e8, 1e10])
def test_a_curved_valley_is_followed_when_a_constant_hides_every_fall(constant):
    starts = np.random.default_rng(0).normal(size=(100, 3)).astype("float32")
    result = jaxcg.minimize_batch(
        lambda x: constant + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), starts
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=0.01)


@precisions
def test_a_satisfied_hinge_in_raw_units_is_a_success(dtype):
    """`test_false_failure.py` has the other minima that are really flat, with more instances."""
    family = families.FLAT["squared hinge in raw units"]
    for seed in range(12):
        result = family.solve(seed, dtype)
        found, least = family.values(seed, dtype, result.x, from_truth=False)
        assert result.success and found <= 1.0001 * least + 1e-7, seed


@pytest.mark.parametrize("name", families.SHARP)
def test_a_minimum_that_is_sharp_for_float32_is_a_success(name):
    """Half a unit in the last place of the line's centre is worth 0.3% of the least value."""
    family = families.SHARP[name]
    for seed in range(60 if "line" in name else 16):
        result = family.solve(seed, "float32")
        found, least = family.values(seed, "float32", result.x)
        assert result.success and found <= (1.005 if "line" in name else 1.0001) * least, seed


@pytest.mark.parametrize("name", families.VALLEYS)
def test_a_success_in_a_long_valley_is_near_its_end_in_float32(name):
    """Rounding can hide a valley's slope from one test, but seldom from those before it too."""
    family = families.VALLEYS[name]
    results = [family.solve(seed, "float32") for seed in range(150)]
    values = [family.values(i, "float32", r.x, from_truth=False) for i, r in enumerate(results)]
    ratios, success = np.divide(*np.transpose(values)), np.array([r.success for r in results])
    assert np.all(ratios <= np.where(success, 1.1, 1.2))
    assert np.sum(success & (ratios > 1.001)) <= 3
    # The power law has no digits left in float32 some way before the end.
    assert name == "power law" or success.sum() >= 145


@pytest.mark.parametrize("name", families.VALLEYS)
def test_float64_follows_those_valleys_to_the_end(name):
    family = families.VALLEYS[name]
    for seed in range(6):
        result = family.solve(seed, "float64")
        found, least = family.values(seed, "float64", result.x, from_truth=False)
        assert result.success and found <= (1 + 1e-6) * least, seed


def test_variables_that_underflow_on_their_way_to_zero_are_no_plateau():
    def helical_valley(x):
        turn = jnp.arctan2(x[1], x[0]) / (2 * np.pi)
        return 100 * ((x[2] - 10 * turn) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    for start in np.random.default_rng(0).normal(size=(20, 3)).astype("f4"):
        result = jaxcg.minimize(helical_valley, start)
        assert result.success
        np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-6)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.quick
def test_a_solve_that_is_still_gaining_at_its_limit_is_not_tested():
    x0, options = np.resize([-1.2, 1], 20), {"method": "dai-kou", "max_iter": 10}
    options["preconditioner"] = "none"  # Or only one of the two would learn scales.
    default, plain = (jaxcg.minimize(rosenbrock, x0, gtol=t, **options) for t in (None, 1e-9))
    assert default.status == Status.MAX_ITER
    assert (default.nfev, default.njev, default.fun) == (plain.nfev, plain.njev, plain.fun)


def test_an_iteration_carries_the_same_vectors_with_and_without_the_finish():
    def vectors_in_hot_loop(gtol):
        program = jax.make_jaxpr(lambda x: jaxcg.minimize(rosenbrock, x, gtol=gtol))(np.zeros(33))
        solve = next(e.params["jaxpr"] for e in reversed(program.eqns) if "while" in str(e))
        loop = next(e for e in solve.eqns if e.primitive.name == "while")
        for _ in range(1 if gtol else 2):  # The loops over the stages and over the pauses.
            loop = next(e for e in loop.params["body_jaxpr"].eqns if e.primitive.name == "while")
        return [v.aval.shape for v in loop.outvars[1:] if v.aval.shape[-1:] == (33,)]

    assert vectors_in_hot_loop(None) == vectors_in_hot_loop(1e-6) != []
