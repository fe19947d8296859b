"""The searches alone, on Moré and Thuente's one-dimensional functions and worse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import linesearch
from jaxcg.linesearch import _probe, _trial
from jaxcg.linesearch._conditions import Point
from jaxcg.linesearch._probe import check_probe, start_search
from jaxcg.linesearch._state import (
    ACCEPTED,
    FAILED,
    FOR_CONJUGACY,
    FOR_QUASI_NEWTON,
    LOWERED,
    SEARCHING,
    init_memory,
)
from jaxcg.linesearch._trial import check_trial

pytestmark = pytest.mark.quick

EPS = 2.0**-52


def wiggly(t, beta=0.01, waves=39):
    bend = (t - 1) ** 2 / (2 * beta) + beta / 2
    base = jnp.where(jnp.abs(t - 1) >= beta, jnp.abs(t - 1), bend)
    return base + 2 * (1 - beta) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * t / 2)


def yanai(b1, b2, t):
    def gamma(b):
        return (1 + b**2) ** 0.5 - b

    return gamma(b1) * jnp.hypot(1 - t, b2) + gamma(b2) * jnp.hypot(t, b1)


SMOOTH = [
    lambda t: -t / (t**2 + 2),
    lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    wiggly,
    *(functools.partial(yanai, *b) for b in [(0.001, 0.001), (0.01, 0.001), (0.001, 0.01)]),
    lambda t: jnp.exp(40 * (t - 1)) - t,
    lambda t: -jnp.log(1 - t) - 100 * t,  # NaN past 1.
    lambda t: jnp.tanh((t - 1) ** 2),  # Exactly flat far out.
    lambda t: (t - 3) ** 2,
]
PARABOLA = len(SMOOTH) - 1
UPHILL, SHIFTED, KINK, NAN = range(len(SMOOTH), len(SMOOTH) + 4)
FUNCTIONS = [
    *SMOOTH,
    lambda t: 1 + 2 * lax.stop_gradient(t) - t,
    lambda t: 1e20 + (t - 3) ** 2,
    lambda t: jnp.maximum(1 - t, 2 * (t - 1)),
    lambda t: jnp.where(t > 0, jnp.nan, -t),
]


def phi(index, t):
    return lax.switch(index, [jax.value_and_grad(f) for f in FUNCTIONS], t)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def run(rule, index, guess, budget):
    """The finished search, the start and the last trial, and the least value computed."""
    start = phi(index, 0.0 * guess)
    search = start_search(rule, init_memory(rule, 0.0 * guess), *start, guess, EPS, budget)

    def turn(carry):
        search, least = carry
        value, slope = phi(index, search.step)
        options = (
            check_probe(rule, search, value, start[1], EPS, FOR_CONJUGACY)[0],
            check_trial(
                rule, search, Point(search.step, value, slope), start[1], EPS, FOR_CONJUGACY
            ),
        )
        search = jax.tree.map(functools.partial(jnp.where, search.probing), *options)
        return search, jnp.fmin(least, value)

    going = lambda carry: carry[0].status == SEARCHING  # noqa: E731
    search, least = lax.while_loop(going, turn, (search, start[0]))
    return search, start, phi(index, search.step), least


def searches(rule, indices, guesses=(1e-6, 1e-3, 0.1, 0.77, 10.0, 1e3, 1e6), budgets=(100,)):
    """Every combination, padded to one size so that each kind of rule compiles once."""
    grid = [a.ravel() for a in np.meshgrid(indices, guesses, np.array(budgets, np.int32))]
    found = run(rule, *(np.resize(a, 400) for a in grid))
    return jax.tree.map(lambda a: np.asarray(a)[: grid[0].size], found)


KINDS = [linesearch.wolfe, linesearch.strong_wolfe, linesearch.hager_zhang]


@pytest.mark.parametrize("probe", [True, False])
@pytest.mark.parametrize(
    ("c1", "c2"), [(1e-4, 0.9), (1e-3, 0.1), (0.1, 0.11), (1e-4, 1e-3), (0.45, 0.5)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_every_search_finds_a_step_that_meets_its_conditions(kind, c1, c2, probe):
    search, (f0, s0), (f, s), _ = searches(kind(c1, c2, probe=probe), range(len(SMOOTH)))
    assert (search.status == ACCEPTED).all()
    assert (f <= f0 + c1 * search.step * s0 + 8 * EPS * abs(f0)).all()
    assert (s >= c2 * s0).all()
    if kind is linesearch.strong_wolfe:
        assert (s <= -c2 * s0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_parabola_takes_one_value_and_one_gradient(kind):
    search, *_ = searches(kind(), [PARABOLA], guesses=(0.1, 1.0, 100.0))
    np.testing.assert_allclose(search.step, 3, rtol=1e-10)
    assert (search.nfev == 2).all() and (search.njev == 1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_slopes_find_the_minimum_that_rounding_hides(kind):
    search, *_ = searches(kind(), [SHIFTED], guesses=(0.1, 1.0, 100.0))
    assert (search.status == ACCEPTED).all()
    np.testing.assert_allclose(search.step, 3, rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_line_with_no_lower_point_fails_within_its_trials(kind):
    search, *_ = searches(kind(max_trials=30), [UPHILL, NAN])
    assert (search.status == FAILED).all()
    assert search.njev.max() <= 30


def test_a_kink_ends_at_its_lowest_point():
    search, _, (f, _), least = searches(linesearch.strong_wolfe(), [KINK])
    assert (search.status == LOWERED).all()
    np.testing.assert_array_equal(f, least)
    assert f.max() < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_cut_short_keeps_its_budget_and_its_lowest_point(kind):
    for budget in (1, 2, 3, 5):
        search, (f0, _), (f, _), least = searches(kind(), range(len(SMOOTH)), budgets=[budget])
        assert (search.nfev <= budget).all()
        cut = search.status != ACCEPTED
        kept = np.where(search.status == LOWERED, f, f0)
        assert cut.any()
        np.testing.assert_allclose(kept[cut], least[cut], rtol=1e-14)


def test_approximate_conditions_start_once_the_value_settles():
    rule, zero = linesearch.hager_zhang(), jnp.zeros(())

    def status(values):
        """On the last of these lines, for a flat trial that is a little higher than the start."""
        memory = init_memory(rule, zero)
        for value in values:
            search = start_search(rule, memory, zero + value, zero - 1e-4, zero + 1, EPS, 1)
            memory = search.memory
        trial = Point(search.step, zero + value + 1e-5, zero)
        return check_trial(rule, search, trial, zero - 1e-4, EPS, FOR_CONJUGACY).status

    assert status([200.0, 100.0]) == FAILED
    assert status([200.0, 100.01, 100.0]) == ACCEPTED
    assert status([100.0, 100.0]) == FAILED  # It would end above the solve's start.


def probed(fun, guess, high_accuracy, quadratic_error=0.0):
    """A search along `fun` before and after its probe, behind a line with that quadratic_error."""
    rule, zero = linesearch.wolfe(), jnp.zeros(())
    last = init_memory(rule, zero)._replace(quadratic_error=zero + quadratic_error)
    start = jax.value_and_grad(fun)(zero)
    search = start_search(
        rule, last, *start, zero + guess, EPS, high_accuracy=jnp.asarray(high_accuracy)
    )
    return search, check_probe(rule, search, fun(search.step), start[1], EPS, FOR_CONJUGACY)[0]


@pytest.mark.parametrize(
    ("rule", "accuracy", "guess", "kept"),
    [
        (linesearch.wolfe(), FOR_QUASI_NEWTON, 1.6, True),
        (linesearch.wolfe(), FOR_QUASI_NEWTON, 1.4, False),
        (linesearch.wolfe(), FOR_QUASI_NEWTON, 4.6, False),
        (linesearch.strong_wolfe(), FOR_QUASI_NEWTON, 2.0, False),  # Its trial would be refused.
        (linesearch.wolfe(), FOR_CONJUGACY, 2.999, False),
        (linesearch.wolfe(), None, 3.0, False),
    ],
)
def test_a_probe_is_kept_only_if_it_is_near_enough_to_the_minimum(rule, accuracy, guess, kept):
    fun, zero = SMOOTH[PARABOLA], jnp.zeros(())
    search = start_search(rule, init_memory(rule, zero), fun(zero), zero - 6, zero + guess, EPS)
    after, answer = check_probe(rule, search, fun(search.step), zero - 6, EPS, accuracy)
    assert (bool(answer), int(after.nfev)) == (kept, 1 - kept)
    assert after.step == pytest.approx(guess if kept else 3)


@pytest.mark.parametrize("method", ["auto", "dai-kou"])
def test_probes_that_close_in_on_a_near_dip_go_back_to_a_far_deeper_one(method):
    def two_dips(t):
        """The first probe is at t = 1, with a value of 0.1. The dip at t = 0.01 is above 0.98."""
        return 100 * (t - t**2) ** 2 + (1 - t) ** 2 + 0.1 * t**4

    result = jaxcg.minimize(two_dips, 0.0, method=method, gtol=1e-8)
    assert result.success
    assert result.fun < 0.1


def shallow(t):
    """Its whole descent is about ten units in the last place."""
    return 1e15 + (t - 1.1) ** 2


def test_a_far_probe_finds_the_minimum_of_a_parabola_that_rounding_hides():
    for guess in (0.01, 1.0, 100.0):
        before, after = probed(shallow, guess, high_accuracy=True)
        assert before.probing and after.interpolated
        assert after.step == pytest.approx(1.1, rel=1e-8)


def test_only_a_search_for_high_accuracy_behind_a_parabola_probes_far():
    for high_accuracy, quadratic_error in [(False, 0.0), (True, 0.1)]:
        before, _ = probed(shallow, 1.0, high_accuracy, quadratic_error)
        assert not before.probing and before.step == 1


def test_a_far_probe_outside_the_domain_goes_back_to_the_guess():
    before, after = probed(
        lambda t: jnp.where(t < 50, shallow(t), jnp.nan), 2.0, high_accuracy=True
    )
    assert before.step > 50
    assert after.step == pytest.approx(0.2)


def test_each_model_is_exact_for_its_own_kind():
    def ends(f, *steps):
        return [Point(t, *jax.value_and_grad(f)(t)) for t in steps]

    a, b = ends(lambda t: t**3 - 3 * t, 0.2, 4.0)
    assert _trial.cubic(a, b) == pytest.approx(1)
    a, b = ends(lambda t: (t - 2) ** 2, 0.0, 5.0)
    assert _trial.secant(a, b) == pytest.approx(2)
    latest, unknown = (b.step, b.value - a.value), (0.0, jnp.nan)
    assert _probe.cubic_from_values(a.slope, latest, unknown) == pytest.approx(2)
    pairs = [(t, jnp.asarray(t**3 + t**2 - 5 * t)) for t in (0.3, 4.0)]
    assert _probe.cubic_from_values(-5.0, *pairs) == pytest.approx(1)
    assert _trial.power_law(*ends(lambda t: t**6 - 6 * t, 0.0, 50.0)) == pytest.approx((1, 6))


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: linesearch.wolfe(c1=0.5, c2=0.5), "c1 must be less than c2"),
        (lambda: linesearch.strong_wolfe(c2=1), "c2"),
        (lambda: linesearch.hager_zhang(c1=0.6), "c1"),
        (lambda: linesearch.hager_zhang(epsilon=-1), "epsilon"),
        (lambda: linesearch.wolfe(max_trials=0), "max_trials"),
        (lambda: linesearch.get("strong-wolf"), "strong-wolfe"),
    ],
)
def test_bad_constants_are_named(make, word):
    with pytest.raises(ValueError, match=word):
        make()
