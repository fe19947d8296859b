"""Families of small fits, each drawn at random with a good, a poor or a symmetric start.

A good start is within a fifth of the parameters that made the data, and a poor one within a factor
of ten. A symmetric start is all ones, all zeros, or has equal components.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from benchmarks._raw_fits import COLUMNS, Random

STARTS = ("good", "poor", "symmetric")
ROWS = 40
MARKED_ROWS = 4


class Fit(NamedTuple):
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    truth: np.ndarray  # The parameters that made the data.


class Family(NamedTuple):
    fun: Callable[..., jax.Array]
    draw: Callable[[Random, str], Fit]  # Given the kind of start.
    has_minimiser: bool = True
    symmetries: int = 0  # Directions in which every minimum is flat.


def _log_uniform(random: Random, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _start(random: Random, kind: str, truth: np.ndarray, constants: tuple[int, ...]) -> np.ndarray:
    """A start of this kind. A symmetric one is filled with one of the constants."""
    if kind == "good":
        return truth * random.uniform(0.8, 1.2, len(truth))
    if kind == "poor":
        return truth * _log_uniform(random, 0.1, 10, len(truth))
    return np.full(len(truth), float(random.choice(constants)))


def _curve(
    model: Callable[[Any, Any, Any], Any],
    draw_truth: Callable[[Random], tuple[Any, np.ndarray]],
    start: Callable[..., np.ndarray] = _start,
    constants: tuple[int, ...] = (0, 1),
) -> Family:
    """Least squares for `model(xp, b, t)`, where `xp` is a NumPy, and the noise is 0.3% to 10%."""

    def draw(random: Random, kind: str) -> Fit:
        parameters, t = draw_truth(random)
        truth = np.array(parameters, float)
        y = model(np, truth, t)
        y = y + _log_uniform(random, 0.003, 0.1) * y.std() * random.normal(size=len(t))
        return Fit(start(random, kind, truth, constants), (t, y), truth)

    return Family(lambda b, t, y: jnp.sum((model(jnp, b, t) - y) ** 2), draw)


def _cubic(xp: Any, b: Any, t: Any) -> Any:
    return b[0] + t * (b[1] + t * (b[2] + t * b[3]))


def _draw_cubic(random: Random) -> tuple[Any, np.ndarray]:
    span = _log_uniform(random, 0.1, 1000)
    t = span * (random.choice([-0.5, 0, 1]) + np.linspace(0, 1, ROWS))
    return random.normal(size=4) / span ** np.arange(4), t


def _line(xp: Any, b: Any, t: Any) -> Any:
    return b[0] + b[1] * t


def _draw_dated_line(random: Random) -> tuple[Any, np.ndarray]:
    """Decimal years, Julian days, dates written as numbers, or Unix times."""
    first, span = random.choice([(2024, 1), (2_460_000, 365), (20_240_301, 27), (1.7e9, 86_400)])
    slope = random.normal() * 10 / span
    return (20 - slope * first, slope), first + np.linspace(0, span, ROWS)


def _decay(xp: Any, b: Any, t: Any) -> Any:
    return b[0] * xp.exp(-b[1] * t)


def _draw_decay(random: Random) -> tuple[Any, np.ndarray]:
    span = _log_uniform(random, 1, 3000)
    return (_log_uniform(random, 1, 3000), random.uniform(2, 6) / span), np.linspace(0, span, ROWS)


def _two_decays(xp: Any, b: Any, t: Any) -> Any:
    return _decay(xp, b[:2], t) + _decay(xp, b[2:], t)


def _draw_two_decays(random: Random) -> tuple[Any, np.ndarray]:
    span, height = _log_uniform(random, 1, 30), _log_uniform(random, 1, 100)
    slow = random.uniform(1, 3) / span
    truth = (height, slow, height * random.uniform(0.5, 2), slow * random.uniform(5, 10))
    return truth, np.linspace(0, span, ROWS)


def _oscillation(xp: Any, b: Any, t: Any) -> Any:
    return _decay(xp, b[:2], t) * xp.cos(b[2] * t + b[3])


def _draw_oscillation(random: Random) -> tuple[Any, np.ndarray]:
    span = _log_uniform(random, 2, 20)
    rate, frequency = random.uniform(1, 3) / span, random.uniform(6, 20) / span
    truth = (_log_uniform(random, 0.1, 100), rate, frequency, random.uniform(-1, 1))
    return truth, np.linspace(0, span, ROWS)


def _bell(xp: Any, b: Any, t: Any) -> Any:
    return b[0] * xp.exp(-0.5 * ((t - b[1]) / b[2]) ** 2)


def _peak(xp: Any, b: Any, t: Any) -> Any:
    return _bell(xp, b, t) + b[3]


def _draw_peak(random: Random) -> tuple[Any, np.ndarray]:
    width, height = _log_uniform(random, 0.3, 30), _log_uniform(random, 1, 1000)
    centre = width * random.uniform(0, 30)
    t = centre + width * (random.uniform(-1, 1) + np.linspace(-6, 6, ROWS))
    return (height, centre, width, height * random.uniform(0.02, 0.5)), t


def _peak_start(random: Random, kind: str, truth: np.ndarray, constants: Any) -> np.ndarray:
    """A centre is guessed to within some widths, wherever the origin is."""
    x0 = _start(random, kind, truth, constants)
    widths = {"good": 0.3, "poor": 3, "symmetric": 1}[kind]
    x0[1] = truth[1] + widths * truth[2] * random.uniform(-1, 1)
    return x0


def _two_peaks(xp: Any, b: Any, t: Any) -> Any:
    return _bell(xp, b[:3], t) + _bell(xp, b[3:], t)


def _draw_two_peaks(random: Random) -> tuple[Any, np.ndarray]:
    heights = _log_uniform(random, 1, 100) * random.uniform(0.5, 1, 2)
    centres, widths = random.uniform(1, 2.5, 2) * [-1, 1], random.uniform(0.5, 1, 2)
    return np.c_[heights, centres, widths].ravel(), np.linspace(-5, 5, ROWS)


def _growth(xp: Any, b: Any, t: Any) -> Any:
    return b[0] * (1 + xp.tanh(b[1] * (t - b[2]) / 2)) / 2


def _draw_growth(random: Random) -> tuple[Any, np.ndarray]:
    span = _log_uniform(random, 3, 300)
    rate, middle = random.uniform(8, 20) / span, random.uniform(0.3, 0.7) * span
    return (_log_uniform(random, 1, 1e4), rate, middle), np.linspace(0, span, ROWS)


def _michaelis_menten(xp: Any, b: Any, t: Any) -> Any:
    return b[0] * t / (b[1] + t)


def _draw_michaelis_menten(random: Random) -> tuple[Any, np.ndarray]:
    half = _log_uniform(random, 1e-4, 100)
    return (_log_uniform(random, 0.01, 1000), half), half * np.geomspace(0.1, 10, ROWS)


def _power_law(xp: Any, b: Any, t: Any) -> Any:
    return b[0] * t ** b[1]


def _draw_power_law(random: Random) -> tuple[Any, np.ndarray]:
    exponent = random.choice([-1, 1]) * random.uniform(0.3, 2.5)
    t = _log_uniform(random, 0.1, 100) * np.geomspace(1, 30, ROWS)
    return (_log_uniform(random, 0.01, 100), exponent), t


def _mixture(x: jax.Array, samples: jax.Array) -> jax.Array:
    """Two normal components: their means, the logarithms of their widths, and the weights' logit.

    A weak prior keeps a component from shrinking onto one sample, where no minimum exists.
    """
    means, log_widths = x[:2, None], x[2:4, None]
    log_weights = jax.nn.log_sigmoid(jnp.stack([x[4], -x[4]]))[:, None]
    scores = (samples[None] - means) * jnp.exp(-log_widths)
    first, second = log_weights - log_widths - (scores**2 + jnp.log(2 * jnp.pi)) / 2
    return 0.01 * jnp.sum(jnp.exp(-2 * log_widths)) - jnp.sum(jnp.logaddexp(first, second))


def _draw_mixture(random: Random, kind: str) -> Fit:
    means = random.normal() + random.uniform(1.5, 3, 2) * [-1, 1]
    widths, weight = random.uniform(0.5, 1.2, 2), random.uniform(0.3, 0.7)
    component = (random.random(2 * ROWS) > weight).astype(int)
    truth = np.r_[means, np.log(widths), scipy.special.logit(weight)]
    x0 = _start(random, kind, truth, (0, 1))
    if kind == "poor":
        x0 = truth + random.normal(size=5) * [3, 3, 1, 1, 1]
    return Fit(x0, (random.normal(means[component], widths[component]),), truth)


def _product(x: Any) -> Any:
    return x[:10].reshape(5, 2) @ x[10:].reshape(2, 4)


def _factorisation(x: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum((_product(x) - target) ** 2)


def _draw_factorisation(random: Random, kind: str) -> Fit:
    size = _log_uniform(random, 0.1, 10)
    truth = size * random.normal(size=18)
    target = _product(truth) + 0.05 * size**2 * random.normal(size=(5, 4))
    return Fit(_start(random, kind, truth, (0, 1)), (target,), truth)


def _regression(
    loss: Callable[[jax.Array, jax.Array], jax.Array],
    draw_targets: Callable[[Random, np.ndarray], np.ndarray],
    constants: tuple[int, ...] = (0, 1),
    marked_target: int | None = None,
    has_minimiser: bool = True,
) -> Family:
    """A loss of a linear predictor, on an intercept and three columns in raw units.

    With a `marked_target`, one more column marks some rows that all have that target.
    """
    names = [name for name in COLUMNS if name != "flag"]

    def draw(random: Random, kind: str) -> Fit:
        chosen = random.choice(names, 3, replace=False)
        raw = np.stack([COLUMNS[name](random)[:ROWS] for name in chosen], 1).astype(np.float32)
        raw = raw.astype(float)
        raw[-ROWS // 4 :] = raw[: ROWS // 4]  # Repeated measurements, which `_labels` relies on.
        if marked_target is not None:
            raw = np.c_[raw, np.arange(ROWS) // MARKED_ROWS == ROWS // MARKED_ROWS // 2]
        design = np.c_[np.ones(ROWS), raw]

        # Coefficients are drawn for standardised columns, and so are errors in a guess at them.
        to_raw = np.diag(np.r_[1, 1 / raw.std(0)])
        to_raw[0, 1:] = -raw.mean(0) / raw.std(0)
        weights = 0.6 * random.normal(size=len(to_raw))
        targets = draw_targets(random, design @ to_raw @ weights).astype(float)
        if marked_target is not None:
            targets[raw[:, -1] == 1] = marked_target
        x0 = _start(random, kind, weights, constants)
        return Fit(x0 if kind == "symmetric" else to_raw @ x0, (design, targets), to_raw @ weights)

    return Family(lambda w, design, y: jnp.sum(loss(design @ w, y)), draw, has_minimiser)


def _squares(z: jax.Array, y: jax.Array) -> jax.Array:
    return (z - y) ** 2


def _pseudo_huber(z: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sqrt(1 + (z - y) ** 2) - 1


def _logistic(z: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.logaddexp(0, z) - y * z


def _poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    """Half the deviance, which differs from the negative log-likelihood by a constant."""
    return jnp.exp(z) - y - y * (z - jnp.log(jnp.maximum(y, 1)))


def _measurements(random: Random, z: np.ndarray) -> np.ndarray:
    return z + _log_uniform(random, 0.01, 1) * random.normal(size=ROWS)


def _with_outliers(random: Random, z: np.ndarray) -> np.ndarray:
    return z + 0.3 * random.standard_t(2, ROWS)


def _labels(random: Random, z: np.ndarray) -> np.ndarray:
    """The repeated rows span the columns and have both labels, so no plane separates them."""
    labels = random.random(ROWS) < scipy.special.expit(z)
    labels[-ROWS // 4 :] = ~labels[: ROWS // 4]
    return labels


def _separated_labels(random: Random, z: np.ndarray) -> np.ndarray:
    return z > (z.min() + z.max()) / 2


def _counts(random: Random, z: np.ndarray) -> np.ndarray:
    """Rows that span the columns have positive counts, so the loss grows in every direction."""
    return np.maximum(random.poisson(np.exp(z)), np.arange(ROWS) < ROWS // 4)


FAMILIES = {
    "regression": _regression(_squares, _measurements),
    "robust-regression": _regression(_pseudo_huber, _with_outliers),
    "dated-line": _curve(_line, _draw_dated_line),
    "cubic": _curve(_cubic, _draw_cubic),
    "decay": _curve(_decay, _draw_decay),
    "two-decays": _curve(_two_decays, _draw_two_decays),
    "oscillation": _curve(_oscillation, _draw_oscillation),
    "peak": _curve(_peak, _draw_peak, _peak_start, constants=(1,)),
    "two-peaks": _curve(_two_peaks, _draw_two_peaks, constants=(1,)),
    "growth": _curve(_growth, _draw_growth),
    "michaelis-menten": _curve(_michaelis_menten, _draw_michaelis_menten),
    "power-law": _curve(_power_law, _draw_power_law),
    "mixture": Family(_mixture, _draw_mixture),
    "factorisation": Family(_factorisation, _draw_factorisation, symmetries=4),
    "logistic": _regression(_logistic, _labels),
    # From ones, the exponential of a raw column overflows.
    "poisson": _regression(_poisson, _counts, constants=(0,)),
    "separable": _regression(_logistic, _separated_labels, has_minimiser=False),
    "logistic-marker": _regression(_logistic, _labels, marked_target=1, has_minimiser=False),
    "poisson-marker": _regression(_poisson, _counts, (0,), marked_target=0, has_minimiser=False),
}


def kind_of_start(index: int) -> str:
    return STARTS[index % len(STARTS)]


def generate(name: str, index: int, precision: str, seed: int = 0) -> Fit:
    """A family's fit of this number. Both precisions get the same one, but for rounding."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode()), index])
    x0, args, truth = FAMILIES[name].draw(random, kind_of_start(index))
    return Fit(x0.astype(precision), tuple(a.astype(precision) for a in args), truth)
