"""The choices that follow from the objective's cost."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import _models
from benchmarks._counting import Calls
from jaxcg._base import _cost, _jaxpr
from jaxcg._problem import _tuning


def cost(function, *shapes):
    return _cost.estimate(_jaxpr.of(function, *map(np.zeros, shapes)))


def test_the_cost_follows_the_work():
    assert cost(jnp.matmul, (1000, 50), 50) == 50_000
    assert cost(jnp.matmul, (200, 200), (200, 200)) == 8 * cost(jnp.matmul, (100, 100), (100, 100))
    assert cost(lambda table: table[np.arange(3)], 10**6) < 100

    def repeat(turns):
        return lambda x: jax.lax.fori_loop(0, turns, lambda _, x: jax.jit(jnp.sin)(x), x)

    assert cost(repeat(100), 1000) == pytest.approx(10 * cost(repeat(10), 1000), rel=0.05)


def test_memory_grows_with_the_cost_and_keeps_to_its_bytes():
    pairs = [_tuning.long_memory([np.zeros(500)], 10**power) for power in range(3, 9)]
    assert pairs == sorted(pairs) and pairs[0] == 0 and pairs[-1] > 100
    assert 0 < _tuning.long_memory([np.zeros(50_000)], 10**12) * 2 * 8 * 50_000 <= 2**25


@pytest.fixture(scope="module")
def regression():
    return _models.instance(_models.logistic_regression, np.float64, seed=1)


def test_an_expensive_objective_gets_fewer_evaluations_and_true_counts(regression):
    calls = Calls()
    problem = jax.tree.map(lambda a: a.astype(np.float32), (regression.x0, regression.args))
    fun = calls.counted(lambda x: regression.fun(x, *problem[1]))
    chosen = jaxcg.minimize(fun, problem[0], gtol=1e-5)
    assert (chosen.nfev, chosen.njev) == (calls.values, calls.gradients)
    given = jaxcg.minimize(fun, problem[0], gtol=1e-5, memory=10)
    assert chosen.success and given.success and int(chosen.nfev) < 0.7 * int(given.nfev)
    assert int(chosen.nfev) < 1.3 * int(chosen.njev)


@pytest.mark.parametrize("earlier", [0, 32], ids=["usual", "another long one"])
def test_a_state_keeps_the_memory_that_it_began_with(regression, earlier, monkeypatch, tmp_path):
    """As if a release with another estimate of the cost had written it."""
    solver, args = jaxcg.Solver(regression.fun, gtol=1e-4), regression.args
    like = jax.eval_shape(solver.init, regression.x0, *args)
    with monkeypatch.context() as patch:
        patch.setattr(_tuning, "long_memory", lambda x, cost: earlier)
        old = jaxcg.Solver(
            regression.fun, gtol=1e-4, max_iter=10**4 + earlier, relative=bool(earlier)
        )
        state = old.step(old.init(regression.x0, *args), *args)
    assert jax.tree.map(jnp.shape, state) != jax.tree.map(jnp.shape, like)
    jaxcg.save_state(tmp_path / "state", state)
    for loaded in (jaxcg.load_state(tmp_path / "state", like), pickle.loads(pickle.dumps(state))):
        jax.tree.map(np.testing.assert_array_equal, loaded, state)
        end = jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, *args), loaded)
        assert end.success


def test_a_long_vector_with_a_cheap_objective_probes_apart():
    weights = np.linspace(1, 9, 2**16)
    result = jaxcg.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2),
        0 * weights,
        gtol=1e-6,
        method="hs",
        bounds=(None, 2),
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev <= 2 * result.njev


@pytest.mark.parametrize("name", ["lbfgs", "L-BFGS-B"])
def test_lbfgs_keeps_pairs_at_any_size(name):
    def numbers(method):
        state = jax.eval_shape(jaxcg.Solver(jnp.sum, method=method).init, np.zeros(10**6))
        return sum(leaf.size for leaf in jax.tree.leaves(state)) // 10**6

    assert numbers("auto") < 16 < numbers(name)
