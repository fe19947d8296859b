"""Other packages' solvers in the workbench, against direct calls of them."""

import dataclasses
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from jaxcg import bench
from jaxcg.bench._cli import main

HAS_CG_DESCENT = importlib.util.find_spec("pycgdescent") is not None
NEEDS_CG_DESCENT = pytest.mark.skipif(not HAS_CG_DESCENT, reason="pycgdescent is not installed")
PEERS = ["scipy-cg", "scipy-lbfgsb", "optax-lbfgs", *["cg-descent"] * HAS_CG_DESCENT]
WEIGHTS = np.arange(1.0, 13.0) ** 2


def bowl(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2 + (x - 1) ** 4)


BOWL = bench.Problem("bowl", bowl, np.zeros(12))
value, gradient = jax.jit(bowl), jax.jit(jax.grad(bowl))


def run(methods, problems=BOWL, protocol="cutest", **options):
    return bench.run(methods, problems, protocol, progress=False, **options).runs


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "method", "options"),
    [("scipy-cg", "CG", {}), ("SciPy_LBFGSB", "L-BFGS-B", {"ftol": 0})],
)
def test_scipys_counts_are_those_of_a_direct_call(name, method, options):
    (ours,) = run(name)
    theirs = scipy.optimize.minimize(
        value, BOWL.x0, jac=gradient, method=method, options={"gtol": 1e-6, **options}
    )
    assert (ours.method, ours.solved, ours.status) == (name, True, "CONVERGED")
    assert (ours.nit, ours.nfev, ours.njev) == (theirs.nit, theirs.nfev, theirs.njev)


@NEEDS_CG_DESCENT
def test_cg_descents_counts_are_those_of_a_direct_call():
    import pycgdescent

    def jac(out, x):
        out[:] = gradient(x)

    theirs = pycgdescent.minimize(lambda x: float(value(x)), np.zeros(12), jac=jac, tol=1e-6)
    (ours,) = run("cg-descent")
    assert ours.solved
    assert (ours.nit, ours.nfev, ours.njev) == (theirs.nit, theirs.nfev, theirs.njev)


def test_optaxs_counts_are_those_of_its_own_loop():
    opt, x, nit, evaluations = optax.lbfgs(), BOWL.x0, 0, 1
    state, update = opt.init(x), jax.jit(opt.update, static_argnames="value_fn")
    while abs(g := gradient(x)).max() > 1e-6:
        with jax.numpy_dtype_promotion("standard"):
            step, state = update(g, state, x, value=value(x), grad=g, value_fn=bowl)
        x, nit = x + step, nit + 1
        evaluations += int(optax.tree.get(state, "num_linesearch_steps"))
    (ours,) = run("optax-lbfgs")
    assert (ours.solved, ours.nit, ours.nfev, ours.njev) == (True, nit, evaluations, evaluations)


def test_peers_stop_by_the_protocols_test_and_within_its_budget():
    problems = [
        bench.Problem(name, lambda x, shift: bowl(x["w"]) + shift, {"w": np.zeros(12)}, (shift,))
        for name, shift in (("plain", 0.0), ("raised", 1e4), ("passes at once", 1e12))
    ]
    results = bench.Results(run(PEERS, problems, "li-zhao"))
    for peer in PEERS:
        plain, raised, at_once = results.where(method=peer)
        assert plain.solved and raised.solved and at_once.solved
        assert plain.grad_norm <= 1e-5 < raised.grad_norm <= 1e-5 * (1 + raised.fun)
        assert plain.nit > raised.nit > at_once.nit == 0

    for cut in run(PEERS, protocol=bench.Protocol(max_grads=5)):
        assert (cut.solved, cut.status) == (False, "MAX_EVALS") and cut.njev < 10


def test_a_peer_that_overflows_float32_fails_quietly():
    ramp = bench.Problem("ramp", jnp.sum, np.ones(2, np.float32))
    with jax.enable_x64(False):
        runs = run(
            [peer for peer in PEERS if "optax" not in peer], ramp, bench.Protocol(max_grads=300)
        )
    assert not any(found.solved for found in runs)


def test_only_lbfgsb_takes_bounds():
    boxed = dataclasses.replace(BOWL, bounds=(None, 0.5))
    (found,) = run("scipy-lbfgsb", boxed)
    assert found.solved and found.fun == pytest.approx(WEIGHTS.sum() / 4 + 12 / 16)
    with pytest.raises(ValueError, match="Only scipy-lbfgsb"):
        run("scipy-cg", boxed)


def test_a_peer_that_cannot_take_part_is_refused_before_any_run(monkeypatch):
    with pytest.raises(ValueError, match="takes no options"):
        run({"a": {"method": "scipy-cg", "line_search": "wolfe"}})
    with pytest.raises(ValueError, match="complex"):
        run("optax-lbfgs", bench.Problem("z", lambda z: abs(z) ** 2, 1j))
    with pytest.raises(ValueError, match="also has the peers scipy-cg"):
        run("scipy")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install pycgdescent"):
        run(["fr", "cg-descent"])


def test_our_own_lbfgs_does_not_pass_for_scipys(tmp_path):
    (old,) = run({"L-BFGS-B": "L-BFGS-B"}, path=tmp_path / "old.csv")
    assert run("L-BFGS-B", path=tmp_path / "old.csv") == (old._replace(method="jaxcg-lbfgs"),)
    assert [found.method for found in bench.load(tmp_path / "old.csv")] == ["jaxcg-lbfgs"]


def test_one_command_profiles_a_formula_against_peers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def beta(p):\n    return p.g_y / p.d_y\n")
    methods = ["mine.py:beta", "scipy-cg", *["cg-descent"] * HAS_CG_DESCENT]
    options = "--set andrei --n 4 --problems Hager --plot p.png --quiet --line-search"
    assert main(["run", *methods, *options.split(), "wolfe:c2=0.1,first_acceptable=1"]) == 0
    runs = bench.load("results.csv").runs
    assert [(found.method, found.solved) for found in runs] == [(m, True) for m in methods]
    assert runs[0].nfev == runs[0].njev
    assert (tmp_path / "p.png").stat().st_size > 0
