"""The searches that papers use: backtracking, and the first step that meets Wolfe's conditions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg
from jaxcg import linesearch
from jaxcg.linesearch._state import ACCEPTED, FAILED
from tests.linesearch.test_line_search import NAN, PARABOLA, SHIFTED, SMOOTH, UPHILL, searches
from tests.optax import _loop

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def textbook(iterations, c1, shrink, initial_step):
    """PRP+ with Algorithm 3.1 of Nocedal and Wright: its step sizes, and the values it computes."""
    f, grad = scipy.optimize.rosen, scipy.optimize.rosen_der
    x, d, steps, nfev = START, -grad(START), [], 1
    for _ in range(iterations):
        t, g0, nfev = initial_step, grad(x), nfev + 1
        while f(x + t * d) > f(x) + c1 * t * (g0 @ d):
            t, nfev = shrink * t, nfev + 1
        x, steps = x + t * d, [*steps, t]
        g = grad(x)
        d = max(g @ (g - g0) / (g0 @ g0), 0) * d - g
        d = d if g @ d < 0 else -g
    return steps, nfev


@pytest.mark.quick
@pytest.mark.parametrize(("c1", "shrink", "first"), [(1e-4, 0.5, 1.0), (0.1, 0.3, 0.25)])
def test_backtracking_is_the_textbook_algorithm(c1, shrink, first):
    search = linesearch.armijo(c1, shrink=shrink, initial_step=first)
    options = {"method": "prp+", "line_search": search, "gtol": 0.0, "max_iter": 12, "history": 12}
    result = jaxcg.minimize(rosenbrock, START, **options)
    steps, nfev = textbook(12, c1, shrink, first)
    np.testing.assert_allclose(result.history.step_size, steps, rtol=1e-12)
    assert (result.nfev, result.njev) == (nfev, 13)


def test_optax_backtracks_from_the_same_step():
    opt = jaxcg.cg(method="prp+", line_search=linesearch.armijo(initial_step=1.0))
    step, x = _loop.stepper(opt, rosenbrock), jnp.asarray(START)
    state = opt.init(x)
    for expected in textbook(5, 1e-4, 0.5, 1.0)[0]:
        x, state = step(x, state)
        assert state.learning_rate == pytest.approx(expected)


@pytest.mark.parametrize("probe", [True, False])
def test_backtracking_from_a_guess_ends_with_sufficient_decrease(probe):
    search, (f0, s0), (f, _), _ = searches(linesearch.armijo(0.1, probe=probe), range(len(SMOOTH)))
    assert (search.status == ACCEPTED).all()
    assert (f <= f0 + 0.1 * search.step * s0).all()

    # The parabola is least at 3. A short guess grows fivefold, and a long one is halved.
    guesses = (0.016, 2.0, 5.0, 20.0)
    search, *_ = searches(linesearch.armijo(probe=probe), [PARABOLA], guesses)
    np.testing.assert_allclose(search.step, [2, 2, 5, 5])
    assert search.nfev.tolist() == [4, 1, 1, 3]
    assert search.njev.tolist() == ([1] * 4 if probe else [4, 1, 1, 3])


def test_backtracking_goes_by_slopes_where_rounding_hides_the_decrease():
    search, *_ = searches(linesearch.armijo(), [SHIFTED], guesses=(1e-3, 1.0, 100.0))
    assert (search.status == ACCEPTED).all()
    assert ((search.step >= 1.5) & (search.step < 6)).all()


def test_backtracking_with_no_lower_point_fails_within_its_evaluations():
    search, *_ = searches(linesearch.armijo(max_trials=70), [UPHILL, NAN])
    assert (search.status == FAILED).all()
    assert search.nfev.max() <= 70


@pytest.mark.parametrize(
    ("rule", "acceptable", "others"),
    [
        (linesearch.wolfe(first_acceptable=True), (0.31, 2.0, 5.9), (0.29, 6.1)),
        (linesearch.strong_wolfe(first_acceptable=True), (2.71, 3.29), (2.69, 3.31)),
    ],
)
def test_a_guess_that_meets_the_conditions_is_the_step(rule, acceptable, others):
    """On `(t − 3)²`, a step leaves `1 − t/3` of the slope."""
    search, *_ = searches(rule, [PARABOLA], acceptable)
    assert search.step.tolist() == list(acceptable)
    assert (search.nfev == 1).all()
    assert (searches(rule, [PARABOLA], others)[0].nfev == 2).all()

    search, (f0, s0), (f, s), _ = searches(rule, range(len(SMOOTH)))
    assert (search.status == ACCEPTED).all() and (search.nfev == search.njev).all()
    assert ((f <= f0 + rule.c1 * search.step * s0 + 1e-15) & (s >= rule.c2 * s0)).all()


def test_hager_and_zhangs_first_trial_follows_one_probe():
    search, *_ = searches(linesearch.hager_zhang(first_acceptable=True), range(len(SMOOTH)))
    assert (search.status == ACCEPTED).all()
    assert (search.nfev - search.njev).max() == 1


SEARCHES = pytest.mark.parametrize(
    "search", ["armijo", linesearch.strong_wolfe(first_acceptable=True)], ids=["armijo", "first"]
)


@SEARCHES
def test_lanes_end_on_their_bounds(search):
    starts, bounds = np.array([START, [0.0, 0.0], [0.3, 2.0]]), (-2.0, np.array([0.5, 3.0]))
    result = jaxcg.minimize_batch(rosenbrock, starts, line_search=search, bounds=bounds)
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[0.5, 0.25]] * 3, atol=1e-7)


@SEARCHES
def test_a_solver_goes_on_from_a_pickle_and_a_file(search, tmp_path):
    solver = jaxcg.Solver(rosenbrock, method="hs-cd", line_search=search, gtol=1e-6)
    state = solver.step(solver.init(START))
    jaxcg.save_state(tmp_path / "state.npz", state)
    solver = pickle.loads(pickle.dumps(solver))
    resumed = jaxcg.load_state(tmp_path / "state.npz", solver.init(START))
    while not state.done:
        state, resumed = solver.step(state), solver.step(resumed)
    np.testing.assert_array_equal(resumed.x, state.x)
    np.testing.assert_allclose(state.x, 1, atol=1e-5)


@SEARCHES
def test_scipys_interface(search):
    result = scipy.optimize.minimize(
        scipy.optimize.rosen,
        START,
        jac=scipy.optimize.rosen_der,
        method=jaxcg.scipy_method,
        options={"line_search": search},
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@SEARCHES
def test_the_search_as_a_stage_of_its_own(search):
    stage = jaxcg.scale_by_wolfe_linesearch(search, initial_guess_strategy="one")
    with jax.numpy_dtype_promotion("standard"):  # optax's L-BFGS mixes types of integers.
        params, _ = _loop.solve(optax.lbfgs(linesearch=stage), count=40)
    _loop.assert_close(params, _loop.TARGET)


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: linesearch.armijo(c1=1), "c1"),
        (lambda: linesearch.armijo(shrink=2), "shrink"),
        (lambda: linesearch.armijo(initial_step=0), "initial_step"),
        (lambda: jaxcg.scale_by_wolfe_linesearch("armijo", c2=0.5), "no curvature condition"),
    ],
)
def test_bad_constants_are_named(make, word):
    with pytest.raises(ValueError, match=word):
        make()


def test_the_two_forms_of_a_search_do_not_share_a_program():
    plain, first = linesearch.wolfe(probe=False), linesearch.wolfe(first_acceptable=True)
    assert jax.tree.structure(plain) != jax.tree.structure(first)
