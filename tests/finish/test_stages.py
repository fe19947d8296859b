"""Which stage a solve begins with, what it compiles, and objectives whose Hessian is awkward."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxcg
from jaxcg import _curvature
from jaxcg._base import _xla
from jaxcg._core import _loop
from jaxcg._core._domain import Domain
from jaxcg._core._state import EvaluatedPoint
from jaxcg._finish._few import FewVariables
from jaxcg._finish._plan import Setting
from tests.core import batches

TIMES = np.linspace(0, 3, 20)


def decay(p, measured):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - measured) ** 2)


MEASURED = 2 * np.exp(-1.5 * TIMES) + 0.01 * np.cos(9 * TIMES)


@pytest.mark.quick
def test_an_eager_small_fit_never_traces_the_iteration(monkeypatch):
    monkeypatch.setattr(_loop.Loop, "turn", None)
    one = jaxcg.minimize(decay, np.ones(2), MEASURED, history=20)
    many = jaxcg.minimize_batch(decay, np.ones((3, 2)), MEASURED, in_axes=(0, None))
    assert one.success and one.nfev <= 12 and one.njev == 3 * one.nfev
    np.testing.assert_allclose(many.x, [one.x] * 3)
    assert one.history.fun[one.nit - 1] == one.fun and np.isnan(one.history.fun[one.nit])


def test_a_solve_that_begins_with_the_iteration_compiles_its_finish_meanwhile_and_only_once():
    threads = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "solve" in fun_name:
            threads.append(threading.current_thread())

    def threads_of(**options):
        threads.clear()
        result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(13), **options)
        assert result.success
        return [thread is threading.current_thread() for thread in threads]

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        ahead, in_turn = threads_of(), threads_of(max_iter=1000)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert all(in_turn) and len(ahead) == len(in_turn) and ahead.count(False) == 1


def test_a_small_fit_with_a_costly_hessian_begins_with_the_iteration():
    times = np.linspace(0, 3, 20_000)
    measured = 2 * np.exp(-1.5 * times) + 0.01 * np.cos(9 * times)
    result = jaxcg.minimize(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * times) - measured) ** 2), np.ones(2), history=1
    )
    assert result.success and result.history.njev[0] <= result.history.nfev[0]  # No products yet.
    np.testing.assert_allclose(result.x, [2, 1.5], rtol=0.01)


def test_the_iteration_takes_over_in_a_long_valley_on_any_thread():
    def valley(x, steepness):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    steepness, start = np.resize([1.0, 1e6], 4000), np.array([-1.2, 1])
    result = jaxcg.minimize_batch(valley, start, steepness, in_axes=(None, 0), threads=2)
    assert result.success.all() and result.nit[0] < 40 < result.nit[1]
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_a_power_of_a_sample_at_zero_spoils_no_product():
    def stretched(p):
        measured = 2 * np.exp(-((TIMES / 1.2) ** 1.5))
        return jnp.sum((p[0] * jnp.exp(-((TIMES / p[1]) ** p[2])) - measured) ** 2)

    result = jaxcg.minimize(stretched, np.array([1.5, 1, 1.3]))
    assert result.success and result.nfev < 30
    np.testing.assert_allclose(result.x, [2, 1.2, 1.5])


def test_a_gradient_that_is_held_fixed_gets_products_from_differences():
    def surrogate(p):
        fixed = jax.lax.stop_gradient(p)
        value, grad = jax.value_and_grad(decay)(fixed, MEASURED)
        return value + grad @ (p - fixed)

    result = jaxcg.minimize(surrogate, np.ones(2))
    assert result.success
    assert all(jaxcg.minimize(surrogate, np.ones(2), max_evals=k).nfev <= k for k in range(1, 40))
    np.testing.assert_allclose(result.x, jaxcg.minimize(decay, np.ones(2), MEASURED).x, rtol=1e-9)


def test_a_saddle_of_third_order_is_left():
    def draw(random):
        return np.zeros(3), random.uniform(0.5, 2)

    x0, (targets,) = batches.draw_batch(draw, "float32")
    result = batches.solve(lambda x, target: (x[0] * x[1] * x[2] - target) ** 2, x0, (targets,))
    batches.assert_all_succeed(result)
    np.testing.assert_allclose(result.x.prod(axis=1), targets, rtol=1e-4)


def test_an_infinite_curvature_is_no_minimum():
    result = jaxcg.minimize(lambda x: jnp.abs(x - 1) ** 1.5 + x, 1.0)
    assert result.success and result.x == pytest.approx(5 / 9)


@pytest.mark.parametrize("size", [3, 70])
def test_a_saddle_is_left_after_a_start_from_very_far(size):
    x0 = np.r_[0, np.full(size - 1, 1e11)]
    result = jaxcg.minimize(lambda x: jnp.sum(x[1:] ** 2) + ((100 * x[0]) ** 2 - 1) ** 2, x0)
    assert result.success and abs(result.x[0]) == pytest.approx(0.01)


def test_a_large_constant_hides_no_front_that_is_still_moving():
    """Each step gains a millionth of the value, but it moves a few variables a long way."""

    def chain(x):
        return 1e6 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = jaxcg.minimize(chain, np.zeros(100, "f4"))
    assert not result.success or np.abs(result.x - 1).max() < 0.5


@pytest.mark.quick
def test_members_of_a_vmap_share_their_data():
    def solve(own, shared):
        return jaxcg.minimize(lambda x: jnp.sum((shared @ x - own) ** 2), np.zeros(500)).x

    own, shared = (jax.ShapeDtypeStruct(shape, float) for shape in ((64, 4000), (4000, 500)))
    text = jax.jit(jax.vmap(solve, (0, None))).lower(own, shared).as_text()
    assert "tensor<4000x500xf64>" in text and "64x4000x500" not in text


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["interp", "custom_root"])
def test_an_operation_that_jax_traces_afresh_compiles_once(kind, compilations):
    def curve(x):
        if kind == "interp":
            return jnp.interp(x, TIMES, TIMES**2)
        return jax.lax.custom_root(
            lambda y: y * y - x, x, lambda *_: x**0.5, lambda g, y: y / g(1.0)
        )

    def solve(target):
        return jaxcg.minimize(lambda x: (curve(x) - target) ** 2, 1.0, method="prp+", gtol=1e-8)

    solve(1.2)
    compilations.clear()
    result = solve(1.3)
    assert not compilations
    np.testing.assert_allclose(curve(result.x), 1.3, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_costly_hessian_is_not_measured_again_along_a_symmetry(dtype):
    """A constant added to all logits changes nothing, so the finish restarts several times."""

    def fun(logits, labels):
        log_p = jax.nn.log_softmax(jnp.broadcast_to(logits, labels.shape))
        return -jnp.mean(jnp.sum(labels * log_p, axis=1))

    for random in map(np.random.default_rng, range(5)):
        labels = np.eye(40, dtype=dtype)[random.integers(40, size=2000)]
        result = jaxcg.minimize(fun, random.normal(size=40).astype(dtype), labels)
        assert result.success and result.njev - result.nfev < 4 * 40
        shares = labels.mean(axis=0, dtype=float)
        np.testing.assert_allclose(jax.nn.softmax(result.x), shares, rtol=1e3 * np.finfo(dtype).eps)


def test_damping_that_underflows_ends_the_attempts_to_factor():
    """In a basis this small the pivot is negative, and the damping along it rounds to zero."""
    ones = jnp.ones(8, "float32")
    point = EvaluatedPoint([ones], ones[0], [ones], None, ones[0], ones[0])
    eps = float(np.finfo("float32").eps)
    newton = FewVariables(Setting(Domain(), [ones], None, eps, eps, eps, at_once=True))
    state = newton.begin(point, is_prepared=jnp.asarray(True))
    rows = jnp.asarray(scipy.linalg.hadamard(8), "float32")
    basis = _curvature.Basis(1e-17 * rows, 1e17 / 8 * rows)
    hessian = _curvature.Hessian(basis, jnp.diag(-1.5e-38 * ones), ones)
    state = state._replace(hessian=hessian, metric=ones, diagonal=ones)
    with _xla.for_accelerator():  # Which makes one attempt at a time.
        for _ in range(40):
            state = state._replace(factored=newton._factor(state))
    assert state.factored.is_ready or np.isnan(state.factored.damping)


def test_a_step_off_a_saddle_is_kept_at_the_limit_on_iterations():
    def fun(x):
        return jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2

    x0 = np.r_[0, np.full(99, 0.1)]
    results = [jaxcg.minimize(fun, x0, max_iter=limit) for limit in range(1, 6)]
    # No step along a gradient gets below the saddle, so only the finish has evaluated this far.
    judged = [result for result in results if result.njev > result.nfev]
    assert judged[0].status == jaxcg.Status.MAX_ITER and judged[0].fun < 0.9
