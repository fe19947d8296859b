"""Derivatives of the raw-unit regressions in float32: how many are finite, and how many are wrong.

    python -m benchmarks.derivatives

Each fit's predictor gets an offset `θ₀ u + θ₁ v + θ₂`, where `u` is random and `v` is a column of
the design. The true Jacobian in `θ` comes from NumPy in float64, on standardised columns. An error
is relative to the largest entry of its column, with each coefficient in the predictor's units.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import _raw_fits
from benchmarks._markdown import table
from benchmarks._raw_fits import MODELS, ROWS, Fit
from benchmarks._store import publish

TOLERANCE = 0.03


def offsets(fit: Fit) -> np.ndarray:
    column = fit.design[:, 1] / 2 ** np.round(np.log2(np.abs(fit.design[:, 1]).max()))
    random = np.random.default_rng(0).normal(size=ROWS).astype(np.float32)
    return np.stack([random, column, np.ones(ROWS)], axis=1)


@jax.jit
def jacobians(fit: Fit, shifts: jax.Array) -> tuple[Any, ...]:
    """The solution, whether it is a success, and its Jacobian in forward and in reverse mode."""

    def loss(x: jax.Array, theta: jax.Array) -> jax.Array:
        losses = [lambda z, m=m: jnp.mean(m.loss(jnp, z, fit.targets)) for m in MODELS.values()]
        return jax.lax.switch(fit.model, losses, fit.design @ x + shifts @ theta)

    def solve(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jaxcg.minimize(loss, jnp.zeros_like(fit.design[0]), theta)
        return result.x, result.success

    theta = jnp.zeros_like(shifts[0])
    x, push, success = jax.linearize(solve, theta, has_aux=True)
    forward = jax.vmap(push, out_axes=1)(jnp.eye(len(theta), dtype=x.dtype))
    reverse = jax.vmap(jax.linear_transpose(push, theta))(jnp.eye(len(x), dtype=x.dtype))[0]
    return x, success, forward, reverse


def true_jacobian(fit: Fit, x: Any) -> np.ndarray:
    """At the minimiser that Newton's method reaches from `x`."""
    loss, sizes, h = list(MODELS.values())[fit.model].loss, np.abs(fit.design).max(0), 1e-4
    basis, triangle = np.linalg.qr(fit.design / sizes)
    z = fit.design @ np.asarray(x, float)
    for _ in range(5):
        below, at, above = (loss(np, z + shift, fit.targets) for shift in (-h, 0, h))
        weighted = basis.T * (above - 2 * at + below) / h**2
        z = z - basis @ np.linalg.solve(weighted @ basis, basis.T @ (above - below) / (2 * h))
    moves = -np.linalg.solve(weighted @ basis, weighted @ offsets(fit))
    return np.linalg.solve(triangle, moves) / sizes[:, None]


def errors(fit: Fit) -> list[float] | None:
    """In forward and in reverse mode; `None` if the solve has failed."""
    x, success, *found = jacobians(fit.astype(np.float32), offsets(fit).astype(np.float32))
    if not success:
        return None
    sizes, truth = np.abs(fit.design).max(0)[:, None], true_jacobian(fit, x)
    largest = np.abs(truth * sizes).max(0)
    return [float(np.max(np.abs((np.asarray(a) - truth) * sizes) / largest)) for a in found]


def rows(fits: Sequence[Fit]) -> Iterator[list[Any]]:
    solved = np.array([error for error in map(errors, fits) if error is not None])
    for mode, error in zip(("forward", "reverse"), solved.T, strict=True):
        counts = (np.isfinite(error).sum(), (error > TOLERANCE).sum())
        yield [mode, len(fits), len(solved), *counts, f"{np.nanmax(error):.1e}"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.derivatives",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--fits", type=int, default=408, help="how many (default: 408)")
    fits = [_raw_fits.generate(seed) for seed in range(parser.parse_args(argv).fits)]
    header = ["mode", "fits", "successes", "finite", "finite and wrong", "largest error"]
    publish("derivatives", "report", table(header, rows(fits)))


if __name__ == "__main__":
    main()
