"""Regressions on columns in raw units, such as years, incomes and timestamps, and their minima.

The minima come from SciPy, in float64 and on standardised columns, so they share nothing with the
solver that they judge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

ROWS = 200
WIDTHS = (2, 5, 12, 50)  # Columns, with the intercept.
TOLERANCE = 1e-3  # A point is a minimiser if its loss is within this share of the least.

Random = np.random.Generator
COLUMNS: dict[str, Callable[[Random], np.ndarray]] = {
    "year": lambda r: r.integers(r.choice([1950, 1990, 2015]), 2025, ROWS),
    "income": lambda r: r.lognormal(10.8, 0.6, ROWS),
    "pressure": lambda r: r.normal(101_325, 900, ROWS),
    "timestamp": lambda r: 1.6e9 + r.uniform(0, r.choice([3e7, 3e8]), ROWS),
    "age": lambda r: r.integers(18, 90, ROWS),
    "price": lambda r: r.uniform(1e5, 9e5, ROWS),
    "kelvin": lambda r: r.normal(288, 9, ROWS),
    "concentration": lambda r: r.lognormal(-12, 0.5, ROWS),
    "share": lambda r: r.beta(2, 5, ROWS),
    "flag": lambda r: r.random(ROWS) < 0.4,
    "score": lambda r: r.normal(size=ROWS),
}


class Model(NamedTuple):
    """A loss for each row, `loss(xp, z, y)`, where `z` is the linear predictor and `xp` a NumPy."""

    loss: Callable[[Any, Any, Any], Any]
    draw: Callable[[Random, np.ndarray], np.ndarray]  # The targets, for a true predictor.


def _sigmoid(xp: Any, z: Any) -> Any:
    return 0.5 + 0.5 * xp.tanh(z / 2)


def _noise(random: Random) -> np.ndarray:
    return random.normal(size=ROWS)


MODELS = {
    "least squares": Model(
        lambda xp, z, y: (z - y) ** 2, lambda r, z: 10 + 3 * z + r.choice([0.3, 1, 3]) * _noise(r)
    ),
    "robust": Model(
        lambda xp, z, y: xp.sqrt(1 + (z - y) ** 2) - 1,
        lambda r, z: 20 + 4 * z + r.standard_t(2, ROWS),
    ),
    "logistic": Model(
        lambda xp, z, y: xp.logaddexp(0, z) - y * z,
        lambda r, z: r.random(ROWS) < scipy.special.expit(z),
    ),
    "poisson": Model(
        lambda xp, z, y: xp.exp(z) - y - y * (z - xp.log(xp.maximum(y, 1))),
        lambda r, z: r.poisson(np.exp(1 + z / 2)),
    ),
    "growth": Model(
        lambda xp, z, y: (xp.exp(z) - y) ** 2, lambda r, z: np.exp(1 + z / 3) + _noise(r) / 2
    ),
    "saturation": Model(
        lambda xp, z, y: (_sigmoid(xp, z) - y) ** 2,
        lambda r, z: scipy.special.expit(z) + _noise(r) / 20,
    ),
}


class Fit(NamedTuple):
    """The data of one regression. They are exact in float32, so both precisions fit the same."""

    model: np.ndarray  # Its place in `MODELS`.
    design: np.ndarray
    targets: np.ndarray

    def astype(self, dtype: Any) -> "Fit":
        return Fit(self.model, self.design.astype(dtype), self.targets.astype(dtype))


def generate(seed: int) -> Fit:
    """The fit of this number. Consecutive ones go through every model and width."""
    random = np.random.default_rng(seed)
    model, width = seed % len(MODELS), WIDTHS[seed // len(MODELS) % len(WIDTHS)]
    raw = np.stack([COLUMNS[name](random) for name in random.choice(list(COLUMNS), width - 1)], 1)
    raw = raw.astype(np.float32).astype(float)
    truth = (raw - raw.mean(0)) / raw.std(0) @ random.normal(size=width - 1) / (width - 1) ** 0.5
    targets = list(MODELS.values())[model].draw(random, truth).astype(np.float32)
    return Fit(np.int32(model), np.c_[np.ones(ROWS), raw], targets.astype(float))


def objective(coefficients: jax.Array, fit: Fit) -> jax.Array:
    """The mean loss. One compiled program serves every model."""
    losses = [lambda z, m=m: jnp.mean(m.loss(jnp, z, fit.targets)) for m in MODELS.values()]
    return jax.lax.switch(fit.model, losses, fit.design @ coefficients)


def excess(fit: Fit, coefficients: Any) -> float:
    """How far the loss at these coefficients is above the least, as a share of the least."""
    loss = list(MODELS.values())[fit.model].loss
    basis = np.linalg.qr(fit.design / np.abs(fit.design).max(0))[0] * ROWS**0.5

    def value_and_grad(weights: np.ndarray) -> tuple[float, np.ndarray]:
        z, h = basis @ weights, 1e-5
        slopes = (loss(np, z + h, fit.targets) - loss(np, z - h, fit.targets)) / (2 * h)
        return loss(np, z, fit.targets).mean(), basis.T @ slopes / ROWS

    with np.errstate(all="ignore"):
        start = np.zeros(basis.shape[1])
        least = scipy.optimize.minimize(value_and_grad, start, jac=True, tol=1e-8).fun
        found = loss(np, fit.design @ np.asarray(coefficients, float), fit.targets).mean()
    return float((found - least) / least)
