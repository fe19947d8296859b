"""The comparison harness: its counts, its verdicts, its arithmetic, and resuming."""

import collections
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks import _report, peers
from benchmarks._measure import PILOT_VALUES, Judge, Row, measure, run_capped
from benchmarks._problems import examples
from benchmarks._solvers import MAX_GRADIENTS, SOLVERS, Outcome, Solver
from benchmarks._stationarity import excusable_gradient
from benchmarks._store import Store
from benchmarks.overhead import rosenbrock, start
from jaxcg.bench import Problem


def row(problem, cost=4, solved=True, warm=math.nan):
    return Row(problem, 2, solved, False, cost - 3, 1, 0.0, 0.0, math.nan, warm, math.nan)


def rows(*entries):
    return {entry.problem: entry for entry in entries}


@pytest.fixture(scope="module")
def judge():
    return Judge(Problem("rosenbrock", rosenbrock, start(2)))


@pytest.mark.parametrize("name", ["optax-lbfgs", "optimistix-cg"])
def test_counts_of_compiled_peers_are_the_real_calls(name):
    calls = collections.Counter()

    def record(kind, x):
        jax.debug.callback(lambda _: calls.update([kind]), x)

    @jax.custom_vjp
    def fun(x):
        record("value", x)
        return rosenbrock(x)

    def backward(x, cotangent):
        record("gradient", cotangent)
        return (cotangent * jax.grad(rosenbrock)(x),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    with jax.numpy_dtype_promotion("standard"):
        outcome = jax.jit(lambda x: SOLVERS[name].solve(fun, x, 1e-6, 60))(start(2))
    jax.effects_barrier()
    assert outcome.njev > 3
    assert (outcome.nfev, outcome.njev) == (calls["value"], calls["gradient"])


def test_counts_of_scipy_are_its_own(judge):
    ours = measure(SOLVERS["scipy-cg"], judge)
    value, grad = jax.jit(rosenbrock), jax.jit(jax.value_and_grad(rosenbrock))
    theirs = scipy.optimize.minimize(
        value, start(2), jac=lambda x: np.array(grad(x)[1]), method="CG", options={"gtol": 1e-6}
    )
    assert ours.solved
    assert (ours.nfev, ours.njev) == (theirs.nfev, theirs.njev)
    assert math.isnan(ours.warm_seconds)
    assert math.isnan(ours.compile_seconds)


@pytest.mark.parametrize(
    ("end", "njev", "solved"),
    [(1.0, MAX_GRADIENTS, True), (1.0, MAX_GRADIENTS + 1, False), (1.01, 1, False)],
)
def test_the_verdict_needs_the_end_point_and_the_budget(judge, end, njev, solved):
    solver = Solver("fixed", lambda fun, x0, *_: Outcome(jnp.full_like(x0, end), 1, njev), True)
    assert measure(solver, judge).solved == solved


@pytest.mark.parametrize(("needed", "spent"), [(10, 10), (700, 700), (10**6, 2000)])
def test_the_time_cap_becomes_a_bound_on_values(monkeypatch, needed, spent):
    clock = [0.0]

    def solve(max_values):
        nfev = min(needed, int(max_values))
        clock[0] += nfev / 4
        return Outcome(None, nfev, nfev)

    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    run = run_capped(solve, cap=500.0)
    assert (run.outcome.nfev, run.capped) == (spent, spent < needed)
    assert clock[0] == (spent + PILOT_VALUES * (needed > PILOT_VALUES)) / 4


def test_a_second_run_adds_only_what_is_missing(tmp_path):
    store = Store(tmp_path, Row)
    problems = {Problem(name, rosenbrock, start(2)): None for name in "ab"}
    store.add("scipy-cg", row("a", cost=12345, solved=False))
    peers.run(problems, ["scipy-cg"], store)
    found = store.read("scipy-cg")
    assert (found["a"].cost, found["a"].solved, found["b"].solved) == (12345, False, True)
    store.drop("scipy-cg", ["a"])
    assert list(store.read("scipy-cg")) == ["b"]


def test_a_file_with_other_columns_is_refused(tmp_path):
    (tmp_path / "auto.csv").write_text("problem,time\na,1\n")
    with pytest.raises(ValueError, match="other columns"):
        Store(tmp_path, Row).read("auto")


def test_ratios_cover_the_problems_that_both_solve():
    ours = rows(row("a", 10), row("b", 80), row("c", 5), row("d", 9, False), row("e", 7))
    theirs = rows(row("a", 20), row("b", 10), row("c", 999, False), row("d", 4))
    found = _report.ratios(ours, theirs, "cost")
    assert found == {"a": 0.5, "b": 8.0}
    assert _report.geometric_mean(found.values()) == pytest.approx(2.0)
    assert _report.ratios(ours, theirs, "warm_seconds") == {}


def test_the_report_splits_the_halves_and_names_the_losses(tmp_path):
    store, names = Store(tmp_path, Row), list("abcdefghijkl")
    for index, name in enumerate(names):
        store.add("auto", row(name, 40 if index % 2 else 10, solved=name != "l", warm=1.0))
        store.add("cg-descent", row(name, 20))
    text = _report.write_report(store, names, tuning=names[::2])
    assert f"| cost | {0.5 ** (1 / 11):.3f} (11) | 0.500 (6) | 2.000 (5) |" in text
    assert "Only the peer solves: l." in text
    assert [path.name for path in tmp_path.glob("*.png")] == ["profile-cost.png"]


def test_examples_are_found_by_their_problem_function(tmp_path):
    (tmp_path / "plain.py").write_text("raise RuntimeError('not to be imported')\n")
    (tmp_path / "fit.py").write_text(
        "import numpy\nGTOL = 0.5\ndef problem():\n    return sum, numpy.ones(2, 'float32'), ()\n"
    )
    ((problem, gtol),) = examples(tmp_path).items()
    assert (problem.name, problem.x0.dtype, gtol) == ("fit", jnp.float64, 0.5)


def test_the_excusable_gradient_of_a_quadratic():
    hessian, x = jnp.array([[4.0, -1.0], [-1.0, 2.0]]), jnp.array([10.0, 0.0])

    def quadratic(shift):
        return lambda y: (y - x) @ hessian @ (y - x) / 2 + shift

    assert excusable_gradient(quadratic(0.0), x) == pytest.approx(4 * 1e-3 + 1e-6)
    assert excusable_gradient(quadratic(1e8), x) == pytest.approx(32 * 2.0**-23 * 1e8 / 10)
