"""Failed searches, and objectives or parameters that change between updates."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Status
from jaxcg._base import _traced
from jaxcg._optax._origin import digest
from tests.optax._loop import TARGET, assert_close, assert_equal, bowl, repeat, start, stepper

OTHER = jax.tree.map(lambda t: 1 - t, TARGET)
height = jax.jit(bowl)


@pytest.fixture(scope="module", params=["auto", "hager-zhang"])
def loop(request):
    """A compiled update that reuses the stored value, a blank state, and the run three steps in."""
    opt = jaxcg.cg(request.param)
    step, blank = stepper(opt), opt.init(start())
    return step, blank, repeat(step, start(), blank, 3, target=TARGET)


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def test_a_new_batch_with_a_stale_value_is_a_fresh_start(loop):
    step, blank, (params, state) = loop
    found, after = step(params, state, target=OTHER)
    expected, fresh = step(params, blank, target=OTHER)
    assert_close(found, expected, 1e-12)
    assert after.njev - state.njev == after.num_linesearch_steps == fresh.njev + 1


def test_moved_parameters_are_a_fresh_start(loop):
    step, blank, (params, state) = loop
    clipped = jax.tree.map(lambda p: jnp.clip(p, -0.5, 0.5), params)
    assert_close(
        step(clipped, state, target=TARGET)[0], step(clipped, blank, target=TARGET)[0], 1e-12
    )


def test_a_slight_drift_does_not_restart(loop):
    step, _, (params, state) = loop
    drifted = jax.tree.map(lambda t: t + 1e-7, TARGET)
    assert_close(
        step(params, state, target=drifted)[0], step(params, state, target=TARGET)[0], 1e-4
    )


def test_a_state_of_another_version_restarts(loop):
    step, blank, (params, state) = loop
    found, after = step(params, state._replace(version=state.version + 1), target=TARGET)
    assert_close(found, step(params, blank, target=TARGET)[0], 1e-12)
    assert after.version == blank.version


def test_every_step_descends_on_its_own_minibatch(loop):
    step, _, (params, state) = loop
    rng = np.random.default_rng(0)
    for _ in range(50):
        batch = jax.tree.map(lambda t: t + rng.normal(size=t.shape), TARGET)
        before = height(params, batch)
        params, state = step(params, state, target=batch)
        assert state.value == pytest.approx(float(height(params, batch)))
        assert state.value < before


def test_a_batch_with_nan_is_survived(loop):
    step, _, (params, state) = loop
    same, state = step(params, state, target=jax.tree.map(lambda t: t * np.nan, TARGET))
    assert_equal(same, params)
    assert (state.status, state.learning_rate) == (Status.NON_FINITE, 0)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    assert_close(repeat(step, same, state, 60, target=TARGET)[0], TARGET)


def test_running_on_after_convergence_stays_there(loop):
    step, _, (params, state) = loop
    params, state = repeat(step, params, state, 500, target=TARGET)
    assert_close(params, TARGET, 1e-14)
    assert is_finite((state.value, state.grad, state.course))


def test_at_the_minimum_nothing_is_evaluated(loop):
    step, blank, _ = loop
    params, state = step(jax.tree.map(jnp.asarray, TARGET), blank, target=TARGET)
    assert_equal(params, TARGET)
    assert (state.status, state.nfev) == (Status.CONVERGED, 0)


@pytest.fixture(scope="module")
def hasty():
    """One trial a search, on a parabola with a gradient that can be made to lie."""

    def loss(x, centre, sign):
        value = jnp.sum((x - centre) ** 2)
        return sign * value + jax.lax.stop_gradient((1 - sign) * value)

    opt = jaxcg.cg("prp+", jaxcg.linesearch.wolfe(max_trials=1, probe=False))
    return stepper(opt, loss), jnp.ones(2), opt.init(jnp.ones(2))


def test_a_failed_search_stays_put_and_the_next_tries_a_shorter_step(hasty):
    step, x0, state = hasty
    data = {"centre": 1 + 1e-6, "sign": 1.0}  # The first trial overshoots ten thousand times.
    x, state = step(x0, state, **data)
    assert_equal(x, x0)
    assert (state.status, state.learning_rate) == (Status.LINE_SEARCH_FAILED, 0)
    assert_close(repeat(step, x, state, 20, **data)[0], np.full(2, 1 + 1e-6), 1e-9)


def test_a_wrong_gradient_never_leads_uphill(hasty):
    step, x0, state = hasty
    x, state = repeat(step, x0, state, 5, centre=3.0, sign=-1.0)
    assert_equal(x, x0)
    assert state.status == Status.LINE_SEARCH_FAILED
    x, state = step(x, state, centre=3.0, sign=1.0)
    assert state.status == Status.RUNNING
    assert state.value < 8


def test_counts_are_those_of_real_calls_and_eager_updates_compile_once(compilations):
    calls = itertools.count()

    def loss(params, *, target):
        jax.debug.callback(lambda _: next(calls), params["a"])
        return bowl(params, target)

    opt, params = jaxcg.cg("hs", value_fn=loss), start()
    state = opt.init(params)
    for index in range(30):
        if index == 1:
            compilations.clear()
        # Nothing is computed here, as in the documented way round a parameter called "value".
        known = {"value": state.value, "grad": state.grad}
        updates, state = opt.update(state.grad, state, params, **known, target=TARGET, unused=1)
        params = optax.apply_updates(params, updates)
    jax.effects_barrier()
    assert_close(params, TARGET)
    assert next(calls) == state.nfev and not compilations


@pytest.mark.parametrize("hidden", [False, True], ids=["slice", "in a jitted function"])
def test_another_slice_of_one_array_is_a_new_batch(hidden):
    rng = np.random.default_rng(0)
    data = jnp.asarray(
        rng.normal(size=(30, 4)) + 5 * rng.normal(size=(3, 1, 4)).repeat(10, 1).reshape(30, 4)
    )
    opt = jaxcg.cg("prp+")

    def loss_on(index):
        def loss(x):
            return jnp.sum(jnp.cosh(x[None] - data[10 * index : 10 * index + 10]))

        return jax.jit(loss) if hidden else loss

    @functools.partial(jax.jit, static_argnums=2)
    def step(x, state, index):
        loss = loss_on(index)
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state, loss(x)

    x, state = jnp.zeros(4), opt.init(jnp.zeros(4))
    for index in [0, 1, 2] * 5:
        x, state, before = step(x, state, index)
        assert state.status == Status.RUNNING and state.value < before
        assert state.value == pytest.approx(float(loss_on(index)(x)))


def hashed(data):
    def reads(x):
        if jnp.issubdtype(data.dtype, jax.dtypes.prng_key):
            return x + jax.random.uniform(data)
        return x + jnp.sum(data).real.astype(float)

    return digest(_traced.trace("value_fn", reads, 0.0))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.array([1.0, 2.0]), np.array([1.0, np.nextafter(2.0, 3.0)])),
        (np.array([1.0, 2.0], np.float32), np.array([-1.0, -2.0], np.float32)),
        (np.array([True, False, False, True]), np.array([False, True, True, False])),
        (np.array([[1, 2], [3, 4]]), np.array([[1, 3], [2, 4]])),
        (np.array([1 + 2j]), np.array([2 + 1j])),
        (np.float64(0.5), np.float64(0.25)),
        (jax.random.key(0), jax.random.key(1)),
    ],
    ids=["last bit", "signs", "mask", "transpose", "complex", "scalar", "key"],
)
def test_digest_tells_data_apart(first, second):
    for function in (hashed, jax.jit(hashed)):
        assert function(first) == function(first) != function(second)
