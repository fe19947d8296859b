"""Small nonlinear fits in raw units, whose parameters span up to six orders of magnitude."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    """A curve `model(xp, p, t)`, where `xp` is a NumPy, with the range of its true parameters."""

    model: Callable[[Any, Any, Any], Any]
    times: np.ndarray
    low: list[float]
    high: list[float]
    start: list[float]
    noise: float
    bounds: tuple[list[float], list[float]] | None = None


def _diffusion(xp: Any, p: Any, b: Any) -> Any:
    return p[0] * (p[1] * xp.exp(-b * p[2]) + (1 - p[1]) * xp.exp(-b * p[3]))


def _kurtosis(xp: Any, p: Any, b: Any) -> Any:
    return p[0] * xp.exp(-b * p[1] + (b * p[1]) ** 2 * p[2] / 6)


def _decay(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2]


def _line(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def _saturation(xp: Any, p: Any, c: Any) -> Any:
    return p[0] * c / (p[1] + c) + p[2]


def _ringing(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-t / p[1]) * xp.cos(p[2] * t + p[3])


_B = np.array([0, 10, 20, 30, 50, 80, 100, 150, 200, 300, 400, 500, 600, 800, 1000.0])

FAMILIES = {
    "diffusion": Family(
        _diffusion,
        _B,
        *([500, 0.05, 0.01, 5e-4], [1500, 0.3, 0.06, 2e-3], [1000, 0.1, 0.02, 1e-3]),
        noise=10,
        bounds=([0, 0, 3e-3, 0], [5000, 1, 0.3, 3e-3]),
    ),
    "kurtosis": Family(
        _kurtosis, 2 * _B, [500, 5e-4, 0.3], [2000, 1.2e-3, 1.2], [1000, 1e-3, 1], 10
    ),
    "decay": Family(
        _decay, np.linspace(0, 3000, 30), [500, 5e-4, 10], [3000, 5e-3, 90], [1000, 1e-3, 0], 10
    ),
    "line": Family(
        _line,
        np.linspace(0, 0.02, 40),
        [500, 8e-3, 1e-3, 20],
        [3000, 0.012, 3e-3, 200],
        [1000, 0.01, 2e-3, 100],
        30,
    ),
    "saturation": Family(
        _saturation,
        np.geomspace(1e-5, 0.05, 20),
        [500, 3e-4, 0],
        [3000, 5e-3, 50],
        [1000, 1e-3, 10],
        15,
    ),
    "ringing": Family(
        _ringing,
        np.linspace(0, 4e-3, 50),
        [0.5, 5e-4, 2500, -0.5],
        [2, 3e-3, 3500, 0.5],
        [1, 1e-3, 3000, 0],
        0.03,
    ),
}


def draw(family: Family, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters of so many curves, and their measurements, which are exact in float32."""
    random = np.random.default_rng(seed)
    truth = random.uniform(family.low, family.high, (count, len(family.start)))
    clean = np.stack([family.model(np, p, family.times) for p in truth])
    measured = clean + family.noise * random.standard_normal(clean.shape)
    return truth, measured.astype(np.float32).astype(float)
