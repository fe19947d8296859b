"""Classes with the same fields never share a program, though JAX calls their structures equal."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import linesearch


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class One:
    w: jax.Array
    centre = 1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Two:
    w: jax.Array
    centre = 2.0


def of_model(model):
    return jnp.sum((model.w - model.centre) ** 2)


def of_args(x, model):
    return jnp.sum((x - model.w - model.centre) ** 2)


SOLVER = jaxcg.Solver(of_model, method="hs")
STEP = jax.jit(SOLVER.step)
SEARCHES = linesearch.wolfe, linesearch.strong_wolfe, linesearch.hager_zhang


@pytest.mark.parametrize("solve", [jaxcg.minimize, jaxcg.minimize_batch])
def test_as_the_start(solve):
    for kind in (One, Two):
        found = solve(of_model, kind(jnp.zeros(2)), method="hs").x
        assert type(found) is kind
        np.testing.assert_allclose(found.w, kind.centre)


@pytest.mark.parametrize("solve", [jaxcg.minimize, jaxcg.minimize_batch])
def test_as_args(solve):
    for kind in (One, Two):
        found = solve(of_args, jnp.zeros(2), args=(kind(jnp.zeros(2)),), method="hs").x
        np.testing.assert_allclose(found, kind.centre)


@pytest.mark.parametrize("step", [SOLVER.step, STEP], ids=["eager", "jit"])
def test_in_a_state(step):
    for kind in (One, Two):
        found = step(SOLVER.init(kind(jnp.zeros(2)))).x
        assert type(found) is kind
        np.testing.assert_allclose(found.w, kind.centre)


@pytest.mark.parametrize("bare", [False, True], ids=["Structure", "PyTreeDef"])
def test_a_pickled_state_keeps_its_structure(bare):
    state = jaxcg.Solver(lambda x: jnp.cosh(x["w"]), method="hs").init({"w": 1.0})
    structure = jax.tree.structure(state)
    if bare:
        frame = dataclasses.replace(state._frame, structure=jax.tree.structure(state.x))
        state = dataclasses.replace(state, _frame=frame)
    assert jax.tree.structure(pickle.loads(pickle.dumps(state))) == structure


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(SEARCHES, 2)))
def test_line_searches_differ_in_structure(first, second):
    assert jax.tree.structure(first()) != jax.tree.structure(second())


@pytest.mark.parametrize("make", SEARCHES)
def test_a_line_search_is_a_pytree_of_its_constants(make):
    search = make(0.125, 0.25, max_trials=7, probe=False)
    named = {path[0].name: leaf for path, leaf in jax.tree.leaves_with_path(search)}
    assert list(named.items())[:3] == [("c1", 0.125), ("c2", 0.25), ("max_trials", 7)]
    assert "probe" not in named
    assert jax.tree.map(lambda leaf: leaf, search) == search
