"""What each option of `minimize` does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Restart, Status

START = np.array([-1.2, 1.0, -0.5, 0.8])
WEIGHTS = np.geomspace(1, 1e6, 20)


def rosenbrock(x, shift=0.0):
    return shift + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ill_conditioned(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2)


class Recorder:
    """A callback that keeps what it is shown, and gives a chosen answer at one iteration."""

    def __init__(self):
        self.reset()

    def reset(self, at=None, answer=None):
        self.seen, self.at, self.answer = [], at, answer

    def __call__(self, result):
        self.seen.append(result)
        return self.answer() if result.nit == self.at else None


RECORDER = Recorder()


def watched(at=None, answer=None, **options):
    """A solve with callback, history and progress. All its calls share one program."""
    RECORDER.reset(at, answer)
    options = {"gtol": 1e-8, "max_iter": 1000} | options
    return jaxcg.minimize(
        rosenbrock, START, method="prp+", callback=RECORDER, history=12, progress=True, **options
    )


def test_the_callback_sees_every_iterate_before_the_solve_returns():
    result = watched()
    seen = list(RECORDER.seen)
    assert result.success and [int(r.nit) for r in seen] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(seen[-1].x, result.x)
    for r in seen:
        assert isinstance(r.x, np.ndarray) and r.status == Status.RUNNING
        np.testing.assert_allclose(r.fun, scipy.optimize.rosen(r.x), atol=1e-12)
        np.testing.assert_allclose(r.jac, scipy.optimize.rosen_der(r.x), atol=1e-10)


def stop_iteration():
    raise StopIteration


@pytest.mark.parametrize("answer", [lambda: True, lambda: np.True_, stop_iteration])
def test_the_callback_can_stop_the_solve(answer):
    result = watched(3, answer)
    assert (result.nit, result.status, len(RECORDER.seen)) == (3, Status.CALLBACK, 3)
    assert "callback" in result.message and not result.success


@pytest.mark.parametrize("answer", [False, 1, "logged", [True]])
def test_other_answers_stop_nothing(answer):
    assert watched(3, lambda: answer).success


def test_a_stop_on_the_iteration_that_converges_is_success():
    assert watched(int(watched().nit), lambda: True).success


def test_an_error_in_the_callback_reaches_the_caller():
    with pytest.raises(Exception, match="division by zero"):
        watched(2, lambda: 1 / 0).x.block_until_ready()
    assert watched().success


def test_history_keeps_the_first_iterations():
    history = watched().history
    seen = RECORDER.seen[:12]
    np.testing.assert_array_equal(history.fun, [r.fun for r in seen])
    np.testing.assert_array_equal(history.grad_norm, [np.abs(r.jac).max() for r in seen])
    first_step = -history.step_size[0] * scipy.optimize.rosen_der(START)
    np.testing.assert_allclose(seen[0].x - START, first_step)


def test_history_is_nan_past_the_end():
    result = watched(max_iter=5)
    assert (result.status, result.nit) == (Status.MAX_ITER, 5)
    for column in jax.tree.leaves(result.history):
        assert np.isfinite(column).tolist() == [True] * 5 + [False] * 7


def test_no_iterations_is_one_evaluation():
    result = watched(max_iter=0)
    assert (result.status, result.nit, result.nfev) == (Status.MAX_ITER, 0, 1)
    np.testing.assert_array_equal(result.x, START)
    assert watched(max_iter=0, gtol=1e9).success


def test_the_solve_stops_at_the_first_point_within_gtol():
    for gtol in (1e-1, 1e-4, 1e-9):
        result = watched(gtol=gtol)
        *before, last = [np.abs(r.jac).max() for r in RECORDER.seen]
        assert result.success and last <= gtol < min(before)
        assert watched(gtol=gtol, max_iter=int(result.nit)).success


@pytest.mark.quick
def test_progress_is_one_line_on_standard_error(capfd):
    result = watched()
    jax.effects_barrier()
    out, err = capfd.readouterr()
    assert not out and err.count("\n") == 1 and err.count("\r") >= 2
    last = err.split("\r")[-1].split()
    assert (last[1], last[3], last[-1]) == (str(result.nit), str(result.nfev), "CONVERGED")


def test_callback_and_progress_under_jit_and_vmap(capfd):
    seen = []

    def callback(result):
        seen.append((float(result.aux), int(result.nit)))
        return result.nit >= result.aux

    def solve(last):
        def fun(x):
            return rosenbrock(x), last

        return jaxcg.minimize(fun, START, gtol=0, has_aux=True, callback=callback, progress=True)

    results = jax.jit(jax.vmap(solve))(jnp.array([2, 4]))
    assert results.nit.tolist() == [2, 4]
    jax.effects_barrier()
    assert sorted(seen) == [(2, 1), (2, 2), (4, 1), (4, 2), (4, 3), (4, 4)]
    assert capfd.readouterr().err.count("CALLBACK") == 2


def test_the_two_norm_relative_to_the_value():
    def solve(shift, gtol):
        options = {"norm": 2, "relative": True, "history": 200}
        return jaxcg.minimize(rosenbrock, START, (shift,), gtol=gtol, **options)

    for shift, gtol in itertools.product([0.0, -1e4], [1e-5, 1e-9]):
        result = solve(shift, gtol)
        norms, values = result.history.grad_norm[: result.nit], result.history.fun[: result.nit]
        np.testing.assert_allclose(norms[-1], np.linalg.norm(result.jac))
        met = norms <= gtol * (1 + np.abs(values))
        assert result.success and met[-1] and not met[:-1].any()


@pytest.mark.parametrize(
    ("restart", "is_due"),
    [
        (Restart(every=3, cycles=5), lambda k, g, g0: k % 3 == 0),
        (Restart(cycles=1), lambda k, g, g0: k % len(START) == 0),
        (Restart(powell=True), lambda k, g, g0: abs(g @ g0) >= 0.2 * (g @ g)),
    ],
    ids=["every", "cycles", "powell"],
)
def test_a_restart_is_a_steepest_descent_step_exactly_when_due(restart, is_due):
    # With a strong Wolfe search Fletcher-Reeves always descends, so nothing else restarts it.
    solver = jaxcg.Solver(rosenbrock, method="fr", restart=restart, gtol=0)
    states = [solver.init(START)]
    for _ in range(14):
        states.append(solver.step(states[-1]))
    x, g = (np.array([getattr(state, name) for state in states]) for name in ("x", "jac"))
    steps = np.diff(x, axis=0)
    cosines = -np.sum(steps * g[:-1], 1) / np.linalg.norm(steps, axis=1)
    steepest = cosines / np.linalg.norm(g[:-1], axis=1) > 1 - 1e-12
    due = [bool(is_due(k, g[k], g[k - 1])) for k in range(1, 14)]
    assert steepest[1:].tolist() == due and any(due) and not all(due)


@pytest.mark.parametrize("method", ["auto", "hager-zhang"])
def test_a_preconditioner_is_a_change_of_variables(method):
    root = np.array([1.0, 0.3, 0.1, 0.5])

    def solve(variable_scale, diagonal):
        return jaxcg.minimize(
            lambda x: rosenbrock(variable_scale * x["x"]),
            {"x": START / variable_scale},
            method=method,
            preconditioner=lambda v: {"x": diagonal * v["x"]},
            gtol=0,
            max_iter=8,
        ).x["x"]

    solve = jax.jit(solve)
    ones = np.ones(4)
    np.testing.assert_allclose(solve(ones, root**2), root * solve(root, ones), rtol=1e-7)
    assert np.abs(solve(ones, root**2) - solve(ones, ones)).max() > 1e-3


def test_the_inverse_hessian_solves_a_quadratic_in_one_step():
    options = {"method": "gdshs", "gtol": 1e-6, "preconditioner": lambda v: v / WEIGHTS}
    result = jaxcg.minimize(ill_conditioned, np.zeros(20), **options)
    assert result.success and result.nit == 1


def test_memory_speeds_up_a_named_method():
    plain, helped = (
        jaxcg.minimize(ill_conditioned, np.zeros(20), method="dai-kou", gtol=1e-6, memory=memory)
        for memory in (0, 20)
    )
    assert plain.success and helped.success and 2 * helped.nfev < plain.nfev


def test_warm_starts_under_scan(capfd):
    def track(x, centre):
        result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), x, method="hs-cd")
        return result.x, (result.x, result.success)

    centres = jnp.linspace(1, 2, 5)
    _, (path, success) = jax.lax.scan(track, jnp.zeros(3), centres)
    assert success.all() and capfd.readouterr() == ("", "")
    np.testing.assert_allclose(path, np.tile(centres[:, None], 3), rtol=1e-12)
