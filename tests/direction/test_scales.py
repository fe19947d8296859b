"""`x_scale`, the scales that a start reveals, and when a named method learns its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from benchmarks import _raw_fits, _voxels

UNITS = np.array([2.0**10, 2.0**-10, 1.0])  # Powers of two, so that rescaling rounds nothing.
START = np.array([-1.2, 1.0, 0.5])


def valley(z):
    return jnp.sum(10 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def in_units(x):
    return valley(x / UNITS)


@pytest.mark.parametrize("options", [{}, {"method": "gdshs"}, {"preconditioner": "none"}], ids=str)
def test_x_scale_gives_the_iterates_of_the_rescaled_problem(options):
    @jax.jit
    def solve(units, x_scale):
        fun, limits = lambda x: valley(x / units), {"gtol": 0.0, "max_iter": 8}
        bounds = (-2 * units, units * np.array([0.7, 1.7, 1.7]))
        return (
            jaxcg.minimize(
                fun, START * units, x_scale=x_scale, bounds=bounds, **limits, **options
            ).x
            / units
        )

    plain = solve(np.ones(3), np.ones(3))
    np.testing.assert_allclose(solve(UNITS, UNITS), plain, rtol=1e-9)
    assert valley(plain) < valley(solve(UNITS, np.ones(3)))
    np.testing.assert_array_equal(solve(np.ones(3), np.array([0, np.nan, 1])), plain)


def test_every_front_end_takes_x_scale_as_a_prefix_of_a_tree():
    def fun(p):
        return (
            jnp.sum((p["large"] / 1e4 - 1) ** 2)
            + abs(p["small"] * 1e4 - 1j) ** 2
            + (p["one"] - 1) ** 2
        )

    x0 = {"large": np.zeros(2), "small": np.complex128(0), "one": np.float64(0)}
    options = {"method": "prp+", "x_scale": {"large": 10_000, "small": 1e-4}}
    solver, optimiser = jaxcg.Solver(fun, gtol=0.0, **options), jaxcg.cg(value_fn=fun, **options)
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 2), x0)
    lanes = jaxcg.minimize_batch(fun, starts, lanes=2, gtol=0.0, max_iter=1, **options)
    grad = jax.tree.map(jnp.conj, jax.grad(fun)(x0))
    step, _ = optimiser.update(grad, optimiser.init(x0), x0, value=fun(x0), grad=grad)
    # In the scaled variables the bowl is round, so one step reaches the bottom.
    for x in (solver.step(solver.init(x0)).x, lanes[1].x, optax.apply_updates(x0, step)):
        assert fun(x) < 1e-12


@pytest.mark.quick
@pytest.mark.parametrize(
    ("x_scale", "message"),
    [
        ({"a": [1, 0]}, "positive and finite"),
        ("jac", "typical size"),
        ({"b": 1}, "does not exist"),
        ({"a": np.ones(3)}, "does not broadcast"),
    ],
)
def test_a_bad_x_scale_is_named(x_scale, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(lambda p: jnp.sum(p["a"] ** 2), {"a": np.ones(2)}, x_scale=x_scale)


def test_a_start_in_raw_units_needs_no_scales():
    family = _voxels.FAMILIES["kurtosis"]

    def solve(y, **scale):
        misfit = lambda p: jnp.sum((family.model(jnp, p, family.times) - y) ** 2)  # noqa: E731
        return jaxcg.minimize(misfit, family.start, **scale)

    measured = _voxels.draw(family, 30)[1]
    newton = jax.lax.map(solve, measured)
    unscaled = jax.lax.map(functools.partial(solve, x_scale=1), measured)
    assert newton.success.all() and (newton.fun < 1.000001 * unscaled.fun).all()
    assert np.mean(newton.nfev) < 0.8 * np.mean(unscaled.nfev)


def test_without_a_gtol_every_named_method_bounds_the_slope_on_both_sides():
    def solve(**options):
        return jaxcg.minimize(
            valley, START, method="adaptive-hager-zhang", max_iter=12, **options
        ).x

    np.testing.assert_array_equal(solve(), solve(line_search="strong-wolfe"))


def test_a_named_method_learns_scales_only_without_a_gtol():
    fit = _raw_fits.generate(12)

    def excess(**options):
        x0, limit = np.zeros(12), {"method": "gdshs", "max_iter": 400}
        result = jaxcg.minimize(_raw_fits.objective, x0, (fit,), **limit, **options)
        return _raw_fits.excess(fit, result.x)

    assert excess() < 1e-3
    assert excess(gtol=0.0) > 0.01 and excess(preconditioner="none") > 0.01
