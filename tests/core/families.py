"""Families of fits on which a stopping rule can go wrong, each with an outside judge.

A family's objective takes `xp`, which is NumPy or `jax.numpy`, so that SciPy can polish an end
point in float64 with code that shares nothing with the solver.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg


class Family(NamedTuple):
    fun: Callable  # Of `xp`, the variables and the data.
    draw: Callable  # From a random generator to the start, the data and a point near the minimum.
    lower: float | None = None
    are_residuals: bool = True  # Whether `fun` gives residuals to square, or the value itself.

    def value(self, xp, x, *data):
        output = self.fun(xp, x, *data)
        return xp.sum(output**2) if self.are_residuals else output

    def instance(self, seed, dtype):
        x0, data, near = self.draw(np.random.default_rng(seed))
        return np.asarray(x0, dtype), tuple(np.asarray(a, dtype) for a in data), near

    def solve(self, seed, dtype, **options):
        x0, data, _ = self.instance(seed, dtype)
        return jax.device_get(_solve(self, x0, data, **options))

    @np.errstate(all="ignore")
    def values(self, seed, dtype, x, from_truth=True):
        """In float64: the value at `x`, and the least that SciPy finds from there or the truth."""
        _, data, near = self.instance(seed, dtype)
        data, x = [a.astype(float) for a in data], np.asarray(x, float)
        starts = [x, near] if from_truth else [x]
        return self.value(np, x, *data), min(self._polished(start, data) for start in starts)

    def _polished(self, x, data):
        fun, tolerances = lambda x: self.fun(np, x, *data), {"ftol": 1e-14, "gtol": 1e-14}
        if self.are_residuals:
            method = "lm" if len(fun(x)) >= len(x) else "trf"
            return (
                2
                * scipy.optimize.least_squares(
                    fun, x, method=method, x_scale="jac", max_nfev=300, **tolerances
                ).cost
            )
        bounds = [(self.lower, None)] * len(x)
        return scipy.optimize.minimize(fun, x, bounds=bounds, options=tolerances).fun


@functools.partial(jax.jit, static_argnames=("family", "method"))
def _solve(family, x0, data, **options):
    bounds = None if family.lower is None else (family.lower, None)
    fun = functools.partial(family.value, jnp)
    return jaxcg.minimize(fun, x0, data, bounds=bounds, **options)


def curve(model, times, truth, noise, start):
    """A fit of `model(xp, b, t)` to noisy points. `start` draws the start, given the truth."""

    def draw(random):
        heights = model(np, np.array(truth), times) + noise * random.normal(size=len(times))
        return start(random, np.array(truth)), (times, heights), np.array(truth, float)

    return Family(lambda xp, b, t, y: model(xp, b, t) - y, draw)


def _two_decays(xp, b, t):
    return b[0] * xp.exp(-b[1] * t) + b[2] * xp.exp(-b[3] * t)


def factorisation(rows, columns, rank, start):
    def product(xp, x, target):
        left, right = x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)
        return (left @ right - target).ravel()

    def draw(random):
        truth = random.normal(size=(rows + columns) * rank)
        target = product(np, truth, 0).reshape(rows, columns)
        return np.full(len(truth), start), (target,), truth

    return Family(product, draw)


def _spread(xp, x, y, s):
    variance = s**2 + x[0] ** 2
    return 0.5 * xp.sum(y**2 / variance + xp.log(variance))


def _draw_spread(random):
    s = random.uniform(0.5, 1, 30)
    return [2.0], (np.hypot(s, 0.6) * random.normal(size=30), s), np.array([0.6])


def _network(xp, x, t):
    return xp.tanh(t[:, None] * x[None, :3] + x[None, 3:6]) @ x[6:]


def _ones(_, truth):
    return np.ones(len(truth))


SADDLES = {
    "two decays": curve(_two_decays, np.linspace(0, 5, 60), (2, 3, 2, 0.3), 0.01, _ones),
    "factorisation from ones": factorisation(6, 5, 2, 1.0),
    "factorisation from zeros": factorisation(6, 5, 2, 0.0),
    "large factorisation": factorisation(30, 20, 3, 1.0),
    "spread on its bound": Family(_spread, _draw_spread, lower=0.0, are_residuals=False),
}


def _line(xp, b, t):
    return b[0] * xp.exp(-0.5 * ((t - b[1]) / b[2]) ** 2) + b[3]


def _smoothing(xp, x, y, weight):
    return xp.concatenate([x - y, xp.sqrt(weight) * (x[2:] - 2 * x[1:-1] + x[:-2])])


def _draw_smoothing(random):
    y = 10 + np.sin(np.linspace(0, 6, 100)) + 0.1 * random.normal(size=100)
    return np.zeros(100), (y, 10 ** random.uniform(2, 5)), y


SHARP = {
    "spectral line": curve(
        _line,
        np.linspace(6562, 6564, 100),
        (5, 6563.05, 0.1, 1),
        0.05,
        lambda *_: (4, 6563, 0.2, 0),
    ),
    "smoothing": Family(_smoothing, _draw_smoothing),
}


def _cubics(xp, b, t):
    return xp.polyval(b[3::-1], t) / (1 + t * xp.polyval(b[:3:-1], t))


def _rough(random, truth):
    return truth * random.uniform(0.6, 1.4, len(truth))


# The models and the parameters of NIST's Thurber, Hahn1 and Bennett5.
VALLEYS = {
    "ratio of cubics": curve(
        _cubics, np.linspace(-3, 2.2, 37), (1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497), 13, _rough
    ),
    "wide ratio of cubics": curve(
        _cubics,
        np.linspace(14, 850, 236),
        (1.08, -0.123, 4.09e-3, -1.43e-6, -5.76e-3, 2.41e-4, -1.23e-7),
        0.08,
        _rough,
    ),
    "power law": curve(
        lambda xp, b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
        np.linspace(7.4, 12.3, 154),
        (-2523.5, 46.74, 0.9322),
        0.002,
        _rough,
    ),
}


def classifier(loss, units):
    """A linear classifier of two classes that a plane separates. The loss is one of the margin."""

    def draw(random):
        features, normal = random.normal(size=(40, 3)), random.normal(size=3)
        signs = np.sign(features @ normal)
        features += 0.1 * signs[:, None] * normal
        return np.zeros(4), (np.c_[np.ones(40), features * units], signs), None

    return Family(lambda xp, w, a, y: xp.mean(loss(xp, a @ w, y)), draw, are_residuals=False)


RAW = np.array([1e4, 30, 1e-3])
SEPARABLE = {
    "softplus": classifier(lambda xp, z, y: xp.logaddexp(0, -y * z), 1),
    "softplus in raw units": classifier(lambda xp, z, y: xp.logaddexp(0, -y * z), RAW),
    "cross-entropy": classifier(lambda xp, z, y: xp.logaddexp(0, z) - (y + 1) / 2 * z, 1),
    "log of one plus": classifier(lambda xp, z, y: xp.log(1 + xp.exp(-y * z)), 1),
}


def _draw_deficient(random):
    design = random.integers(-9, 9, (30, 4)) @ random.integers(-9, 9, (4, 7))  # Exact in float32.
    return np.zeros(7), (design, random.normal(size=30)), None


def _softmax(xp, w, features, targets):
    scores = features @ w.reshape(4, 3)
    return xp.mean(xp.log(xp.sum(xp.exp(scores), axis=1)) - xp.sum(targets * scores, axis=1))


def _draw_softmax(random):
    return np.zeros(12), (random.normal(size=(60, 4)), np.eye(3)[random.integers(3, size=60)]), None


def _draw_quartic(random):
    return np.zeros(5), (random.normal(size=(5, 5)), random.normal(size=5)), None


FLAT = {
    "squared hinge": classifier(lambda xp, z, y: xp.maximum(1 - y * z, 0) ** 2, 1),
    "squared hinge in raw units": classifier(lambda xp, z, y: xp.maximum(1 - y * z, 0) ** 2, RAW),
    "rank-deficient fit": Family(lambda xp, x, a, b: a @ x - b, _draw_deficient),
    "softmax": Family(_softmax, _draw_softmax, are_residuals=False),
    "quartic": Family(lambda xp, x, a, b: (a @ x - b) ** 2, _draw_quartic),
}
