"""Every schedule gives each problem the result that it gets alone."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcg
from benchmarks.batch import uneven_batch
from jaxcg import Status
from jaxcg._batch import _schedule

SIZE = 37  # A prime, so that neither chunks nor lanes divide it.
RNG = np.random.default_rng(0)
STARTS = RNG.uniform(-2, 2, (SIZE, 2))
STARTS[3] = np.nan
STARTS[5] = 1.0  # The minimiser.
WEIGHTS = np.geomspace(1, 1000, SIZE)
WEIGHTS[7] = -1.0  # No minimum.
PLAIN = {"method": "prp+", "gtol": 1e-9}  # A small program, where any solver will do.
OPTIONS = {
    "auto": {"max_iter": 30},
    "named": {"method": "prp+", "line_search": "strong-wolfe", "gtol": 1e-7, "max_evals": 60},
}


def rosenbrock(x, weight):
    return weight * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, {"sum": x[0] + x[1]}


@functools.cache
def alone(options):
    results = [
        jaxcg.minimize(rosenbrock, *problem, has_aux=True, history=3, **OPTIONS[options])
        for problem in zip(STARTS, WEIGHTS, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.mark.parametrize(
    ("options", "schedule"),
    [("auto", {"threads": 2}), ("auto", {"lanes": 4}), ("named", {"schedule": "lanes"})],
)
def test_each_problem_ends_as_it_does_alone(options, schedule):
    expected = alone(options)
    assert {Status.CONVERGED, Status.NON_FINITE} < set(expected.status.tolist())
    result = jaxcg.minimize_batch(
        rosenbrock, STARTS, WEIGHTS, has_aux=True, history=3, **OPTIONS[options], **schedule
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)
    np.testing.assert_array_equal(result.status, expected.status)
    good = expected.success
    np.testing.assert_allclose(result.x[good], expected.x[good], atol=1e-7)
    np.testing.assert_allclose(result.aux["sum"], result.x.sum(axis=1))
    np.testing.assert_allclose(result.history.fun, expected.history.fun, rtol=1e-6, atol=1e-20)
    # Vectorised code rounds differently, which can change a count in the last digits of a solve.
    for count in ("nit", "nfev", "njev"):
        assert np.median(np.abs(getattr(result, count) - getattr(expected, count))) == 0


@pytest.mark.parametrize(("size", "lanes"), [(800, 4), (3000, 32)])
@pytest.mark.quick
def test_lanes_spend_little_beyond_the_useful_evaluations(size, lanes):
    result, made = uneven_batch(size, lanes)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nit.max() >= 50 * np.median(result.nit)
    assert 1 <= made / result.nfev.sum() <= 1.5


def test_a_long_batch_of_tiny_problems_is_vectorised_unless_it_branches(monkeypatch):
    monkeypatch.setattr(_schedule, "_FEW_LANES_PAY", True)

    def widths(fun):
        solve = functools.partial(jaxcg.minimize_batch, fun, **PLAIN)
        return "tensor<8x3xf64>" in jax.jit(solve).lower(np.ones((1024, 3))).as_text()

    assert widths(lambda x: jnp.sum(jnp.cosh(x)))
    assert not widths(lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.prod, x))
    centres = np.linspace(0, 1, 1100)
    result = jaxcg.minimize_batch(
        lambda x, c: jnp.cosh(x - c), 0.0, centres, in_axes=(None, 0), **PLAIN
    )
    np.testing.assert_allclose(result.x, centres, atol=1e-5)


def test_on_lanes_a_callback_sees_each_iteration_once_and_stops_only_its_problem(capsys):
    seen = []

    def callback(result):
        seen.append((float(result.aux), int(result.nit)))
        return bool(result.aux == 10 and result.nit == 2)

    result = jaxcg.minimize_batch(
        lambda x, weight: (rosenbrock(x, weight)[0], weight),
        np.array([-1.2, 1.0]),
        np.array([1.0, 10.0, 100.0]),
        in_axes=(None, 0),
        has_aux=True,
        lanes=2,
        callback=callback,
        progress=True,
        **PLAIN,
    )
    assert result.status.tolist() == [Status.CONVERGED, Status.CALLBACK, Status.CONVERGED]
    counts = zip([1, 10, 100], result.nit.tolist(), strict=True)
    assert sorted(seen) == [(weight, k + 1) for weight, nit in counts for k in range(nit)]
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("] 3/3 problems\n")


def scalar(x, own, shared):
    return jnp.exp(x) - own * shared * x


def test_check_grads_passes_through_a_batch():
    def solve(own, shared):
        result = jaxcg.minimize_batch(scalar, 0.0, (own, shared), in_axes=(None, 0, None), **PLAIN)
        return result.x, result.fun

    check_grads(solve, (jnp.array([1.0, 2.0, 3.0]), jnp.array(1.5)), order=1)


def test_second_derivatives_on_lanes_with_respect_to_a_captured_value():
    own = np.array([1.0, 2.0, 3.0])

    def total(shared):
        result = jaxcg.minimize_batch(
            lambda x, own: scalar(x, own, shared), np.zeros(3), own, lanes=2, **PLAIN
        )
        return jnp.sum(own * result.x + result.fun)

    np.testing.assert_allclose(jax.hessian(total)(2.0), -6 / 2**2 - 6 / 2, rtol=1e-7)


def test_batches_that_end_at_different_times_run_under_vmap():
    def solve(own):
        keywords = {"in_axes": (None, 0, None), "lanes": 2, **PLAIN}
        return jaxcg.minimize_batch(scalar, 0.0, (own, 1.0), **keywords).x

    own = np.array([[1.0, 1.0, 1.0], [2.0, 30.0, 400.0]])
    np.testing.assert_allclose(jax.vmap(solve)(own), np.log(own))


def batch(size, **keywords):
    """A jitted batch, traced but not compiled."""
    solve = functools.partial(jaxcg.minimize_batch, rosenbrock, has_aux=True, **PLAIN, **keywords)
    return jax.jit(solve).trace(*(jax.ShapeDtypeStruct(s, float) for s in [(size, 2), (size,)]))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_each_pass_on_lanes_has_one_copy_of_the_objective(platform):
    def fun(x):
        return jnp.sum(jnp.tan(x) ** 2)

    solve = jax.jit(lambda x0: jaxcg.minimize_batch(fun, x0, lanes=256).x)
    text = jax.export.export(solve, platforms=[platform])(np.ones((1000, 2))).mlir_module()
    assert text.count(".tan ") == 2


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="an older XLA fuses across barriers")
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_lanes_compute_each_cosine_once(wrap):
    times, truth = np.linspace(0, 1, 32), np.array([[1.0, 2.0], [1.5, 2.5], [2.0, 1.8]])

    @wrap
    def misfit(p, measured):
        return jnp.sum((p[0] * jnp.cos(p[1] * times) - measured) ** 2)

    def solve(measured):
        start = np.array([1.2, 2.2])
        return jaxcg.minimize_batch(misfit, start, measured, in_axes=(None, 0), lanes=2, **PLAIN).x

    measured = truth[:, :1] * np.cos(truth[:, 1:] * times)
    compiled = jax.jit(solve).lower(measured).compile()
    assert compiled.as_text().count(" cosine(") == 1
    np.testing.assert_allclose(compiled(measured), truth, atol=1e-7)


@pytest.mark.parametrize("schedule", ["loop", "lanes"])
def test_no_array_as_long_as_the_batch_is_larger_than_a_summary(schedule):
    text = batch(99_991, schedule=schedule).lower().as_text()
    shapes = {word.split(">")[0].rpartition("x")[0] for word in text.split("<99991")[1:]}
    assert shapes <= {"", "x1", "x2", "x16"}  # The last holds a summary's scalars.


def uses_lanes(fun, x0, args, platform="cpu"):
    solve = jax.jit(lambda x0, args: jaxcg.minimize_batch(fun, x0, args, in_axes=(0, None)))
    text = solve.trace(x0, args).lower(lowering_platforms=(platform,)).as_text()
    return "stablehlo.scatter" in text  # How lanes store results.


def test_auto_takes_lanes_for_a_large_shared_matrix_and_on_an_accelerator():
    def fun(x, matrix):
        return jnp.sum((matrix @ x - 1) ** 2)

    x0, small, large = (jax.ShapeDtypeStruct((rows, 1000), float) for rows in (64, 10, 4000))
    assert not uses_lanes(fun, x0, small)
    assert uses_lanes(fun, x0, large)
    assert uses_lanes(fun, x0, small, "cuda")


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_what_all_problems_compute_from_shared_arrays_is_not_charged_to_a_lane(platform):
    x0, matrix = (jax.ShapeDtypeStruct((rows, 10_000), float) for rows in (64, 30_000))
    assert uses_lanes(lambda x, a: jnp.sum((x @ a.T - 1) ** 2), x0, matrix, platform)


def test_an_objective_that_vmap_refuses_is_solved_in_a_loop():
    def fun(x):
        return jnp.sum(x**2) + jax.pure_callback(np.sum, x[0], jax.lax.stop_gradient(x))

    program = jax.make_jaxpr(lambda x0: jaxcg.minimize_batch(fun, x0, **PLAIN))(np.ones((3, 2)))
    assert "scatter" not in str(program)  # On any platform.


def test_lanes_on_a_cpu_do_not_copy_a_shared_matrix():
    def fun(x, own, shared):
        return jnp.sum(jnp.logaddexp(0, own * (shared @ x)))

    def solve(*args):
        return jaxcg.minimize_batch(fun, np.zeros(500), args, in_axes=(None, 0, None), **PLAIN).x

    own, shared = np.ones((64, 4000)), np.ones((4000, 500))
    with jax.default_device(jax.devices("cpu")[0]):
        memory = jax.jit(solve).lower(own, shared).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * shared.nbytes
