import csv
import math
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxcg import bench

pytestmark = pytest.mark.quick

# Each function at its start for n = 12, and the value at which CG_DESCENT stops for n = 200.
with pathlib.Path(__file__).with_name("andrei.csv").open() as file:
    ANDREI = list(csv.DictReader(file))


def start_values(problems):
    values = jax.jit(lambda xs: [p.fun(x) for p, x in zip(problems, xs, strict=True)])
    starts = [p.x0 for p in problems]
    return {p.name: float(value) for p, value in zip(problems, values(starts), strict=True)}


def test_andrei_start_values():
    expected = {row["name"]: float(row["start_value_12"]) for row in ANDREI}
    assert len(expected) == 50
    assert start_values(bench.andrei(12)) == pytest.approx(expected, rel=1e-9)


def test_andrei_minima():
    """A constant start hides swapped variables and shifted indices; the minimum does not."""
    expected = {row["name"]: float(row["reached_200"]) for row in ANDREI}
    expected = {name: value for name, value in expected.items() if abs(value) > 1e-6}
    reached = {}
    for problem in bench.andrei(200, expected):
        fun = jax.jit(jax.value_and_grad(problem.fun))
        options = {"ftol": 0, "gtol": 1e-7}
        reached[problem.name] = scipy.optimize.minimize(
            fun, problem.x0, jac=True, method="L-BFGS-B", options=options
        ).fun
    assert reached == pytest.approx(expected, rel=1e-7)


def test_sharee_khatab_start_values():
    problems = bench.sharee_khatab(4) + bench.sharee_khatab(4, "miele 4")
    assert start_values(problems) == pytest.approx(
        {
            "Powell": 215,
            "Wood": 19192,
            "Cubic": 1498.0768,
            "Rosen": 48.4,
            "Miele 2": 2.515928785,
            "Miele 4": 2.266182511,
            "Non-Diagonal": 1212,
            "Wolfe": 3,
        },
        rel=1e-9,
    )


def test_sharee_khatab_has_the_42_cases():
    assert len({(p.name, p.n) for p in bench.sharee_khatab()}) == 42


def test_odd_sizes_where_the_formula_allows():
    (problem,) = bench.andrei(5, "Generalized Rosenbrock")
    assert problem.fun(problem.x0) == pytest.approx(scipy.optimize.rosen(np.asarray(problem.x0)))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((10,), ValueError, "Extended Powell needs n to be a multiple of 4.*n = 12"),
        ((0,), ValueError, "at least 2"),
        ((1e3,), TypeError, "whole number"),
        ((4, "Raydan1"), ValueError, "no problem 'Raydan1'. Closest: Raydan 1"),
    ],
)
def test_bad_sizes_and_names(arguments, error, message):
    with pytest.raises(error, match=message):
        bench.andrei(*arguments)


def test_cutest_sets(monkeypatch):
    # Building 197 starts takes ten seconds, and is not what is counted here.
    monkeypatch.setattr("jaxcg.bench._cutest._problem", lambda source, _: source.name)
    assert len(set(bench.cutest())) == 190
    assert len(set(bench.cutest(slow=True))) == 197
    assert bench.cutest("yatp1ls") == ["YATP1LS"]
    assert "sif2jax" not in sys.modules


def test_an_unconstrained_problem_is_given_no_bounds():
    """sif2jax gives some of them infinite bounds, which a peer without bounds would refuse."""
    names = ["SBRYBND", "SNAIL"]
    assert [problem.bounds for problem in bench.cutest(names)] == [None] * len(names)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cutest_follows_the_precision(dtype):
    """PALMER5D builds its data on import, and QING asks for float64 by name."""
    with jax.enable_x64(dtype == "float64"):
        problems = bench.cutest(["ROSENBR", "PALMER5D", "QING"])
        for problem in problems:
            assert problem.x0.dtype == jax.eval_shape(problem.fun, problem.x0).dtype == dtype
        assert problems[0].fun(problems[0].x0) == pytest.approx(24.2)
        assert jax.config.jax_enable_x64 == (dtype == "float64")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"needs matplotlib.*`bench` extra"):
        bench.plot_profile({"a": {"p": 1}})


def test_own_problem_is_taken_as_people_write_it():
    problem = bench.Problem("p", jnp.dot, [1, 2, 3], args=np.ones(3))
    assert (problem.n, problem.x0.dtype) == (3, jnp.float64)
    assert problem.fun(problem.x0, *problem.args) == 6
    with pytest.raises(TypeError, match=r"Problem\(name, fun, x0\)"):
        bench.Problem(jnp.sum, [1.0], "p")


def test_perturbed_starts():
    x0 = {"large": np.full(4000, -50.0), "zero": np.zeros(4000, np.float32)}
    problem = bench.Problem("p", jnp.sum, x0)
    standard, first, second = bench.perturbed([problem], 2, scale=0.1)
    assert standard is problem
    assert (first.start, second.start) == (1, 2)
    assert first.x0["zero"].dtype == np.float32
    assert np.std(np.asarray(first.x0["large"])) == pytest.approx(5, rel=0.05)
    assert np.std(np.asarray(first.x0["zero"])) == pytest.approx(0.1, rel=0.05)
    assert not np.array_equal(first.x0["large"], second.x0["large"])
    again = bench.perturbed([*bench.andrei(4, "Hager"), problem], 1, scale=0.1)[-1]
    np.testing.assert_array_equal(again.x0["large"], first.x0["large"])


@pytest.mark.parametrize("option", [{"copies": -1}, {"scale": 0}, {"scale": math.nan}])
def test_bad_perturbation(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        bench.perturbed([], **option)
