"""Small fits in raw units, in float32: what the scales that a start reveals are worth.

    python -m benchmarks.start_scales

Each family of `_voxels` is fitted from its one start, with no options and with `x_scale=1`, which
takes all variables to be alike. The best value of a fit is SciPy's, in float64 from the truth.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import _voxels
from benchmarks._markdown import table
from benchmarks._store import publish
from benchmarks._voxels import Family


def least_value(family: Family, truth: np.ndarray, measured: np.ndarray) -> float:
    def residuals(p: np.ndarray) -> np.ndarray:
        return family.model(np, p, family.times) - measured

    bounds = family.bounds or (-np.inf, np.inf)
    return (
        2 * scipy.optimize.least_squares(residuals, truth, x_scale=family.high, bounds=bounds).cost
    )


def fit(family: Family, measured: np.ndarray, **options: Any) -> jaxcg.Result:
    def misfit(p: jax.Array, measured: jax.Array) -> jax.Array:
        return jnp.sum((family.model(jnp, p, family.times) - measured) ** 2)

    options |= {"in_axes": (None, 0), "bounds": family.bounds}
    return jaxcg.minimize_batch(misfit, family.start, measured, **options)


def rows(count: int, seed: int) -> Iterator[list[Any]]:
    for name, family in _voxels.FAMILIES.items():
        truth, measured = _voxels.draw(family, count, seed)
        least = np.array([least_value(family, *pair) for pair in zip(truth, measured, strict=True)])
        results = fit(family, measured), fit(family, measured, x_scale=1)
        evaluations = [float(np.mean(result.nfev)) for result in results]
        above = [int(np.sum(np.asarray(result.fun) > 1.1 * least)) for result in results]
        yield [name, *evaluations, evaluations[0] / evaluations[1], *above]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.start_scales",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--fits", type=int, default=500, help="in each family (default: 500)")
    parser.add_argument("--seed", type=int, default=1, help="seed 0 was used for tuning")
    options = parser.parse_args(argv)
    header = ["family", "nfev", "with x_scale=1", "ratio", "over 10% above", "with x_scale=1"]
    publish("start-scales", "report", table(header, rows(options.fits, options.seed)))


if __name__ == "__main__":
    main()
