"""Learnt scales must not ruin an inverse problem that is stopped early."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

RANDOM = np.random.default_rng(0)
CELLS = np.linspace(0, 1, 400)
# Each of 1200 sensors sees a blurred neighbourhood, and deep cells only faintly.
KERNEL = np.exp(-(((RANDOM.uniform(size=(1200, 1)) - CELLS) / 0.02) ** 2) - 5 * CELLS)
TRUTH = np.exp(-(((CELLS - 0.2) / 0.05) ** 2))
DATA = KERNEL @ TRUTH + 0.01 * RANDOM.normal(size=1200)


def misfit(x, matrix, data):
    return jnp.sum((matrix @ x["cells"] + x["offset"] - data) ** 2)


def solve(matrix, data, max_evals, **options):
    start = {"cells": np.zeros(400), "offset": 0.0}
    options |= {"gtol": 0.0, "max_evals": max_evals}
    return jaxcg.minimize(misfit, start, (matrix, data), **options)


def error(**options):
    return np.linalg.norm(solve(KERNEL, DATA, 60, **options).x["cells"] - TRUTH)


def test_an_inversion_ends_as_near_the_truth_as_with_no_scales():
    unscaled = error(preconditioner="none")
    assert error() < 1.5 * unscaled
    assert error(preconditioner="diagonal") > 3 * unscaled


@pytest.mark.parametrize(
    ("sizes", "max_evals"),
    [(100 ** RANDOM.uniform(size=400), 100), (np.logspace(0, 6, 400), 600)],
    ids=["mixed", "sorted"],
)
def test_as_many_columns_in_raw_units_still_get_their_own_scales(sizes, max_evals):
    columns = RANDOM.normal(size=(1200, 400))
    design = np.c_[columns, np.ones(1200)]
    least = np.linalg.lstsq(design, DATA)[1][0]
    result = solve(columns * sizes, DATA, max_evals)
    assert result.fun == pytest.approx(least, rel=1e-6)
