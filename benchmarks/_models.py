"""Models of the kinds that people fit, each with generated data in its `args`.

Each function takes a random generator and returns the objective, the start and the data. Another
seed gives another instance of the same kind.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.bench import Problem

Model = tuple[Callable[..., jax.Array], Any, tuple[Any, ...]]
Random = np.random.Generator


def correlated(random: Random, rows: int, columns: int, spread: float) -> np.ndarray:
    """Standardised features whose singular values span about this ratio."""
    rotation = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    mixing = np.geomspace(1, 1 / spread, columns)[:, None] * rotation
    features = random.standard_normal((rows, columns)) @ mixing
    return features / features.std(axis=0)


def logistic_regression(random: Random) -> Model:
    def loss(w: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.mean(jnp.logaddexp(0, -signs * (features @ w))) + 1e-6 * w @ w

    features = correlated(random, 5000, 150, 100)
    scores = features @ random.normal(0, 0.3, 150) + random.logistic(size=5000)
    return loss, np.zeros(150), (features, np.sign(scores))


def softmax_regression(random: Random) -> Model:
    def loss(p: Any, features: jax.Array, targets: jax.Array) -> jax.Array:
        log_p = jax.nn.log_softmax(features @ p["weights"] + p["bias"])
        return -jnp.mean(jnp.sum(targets * log_p, axis=1)) + 1e-4 * jnp.sum(p["weights"] ** 2)

    features = correlated(random, 2000, 64, 30) + 0.5
    scores = features @ random.normal(0, 0.5, (64, 10)) + random.gumbel(size=(2000, 10))
    start = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
    return loss, start, (features, np.eye(10)[scores.argmax(axis=1)])


def poisson_regression(random: Random) -> Model:
    """The columns are neither centred nor of one size."""

    def loss(w: jax.Array, features: jax.Array, counts: jax.Array) -> jax.Array:
        log_rate = features @ w
        return jnp.mean(jnp.exp(log_rate) - counts * log_rate)

    sizes = np.geomspace(0.1, 10, 40)
    features = (correlated(random, 10_000, 40, 5) + random.uniform(0, 1, 40)) * sizes
    counts = random.poisson(np.exp(features @ (random.normal(0, 0.1, 40) / sizes)))
    return loss, np.zeros(40), (features, counts.astype(float))


def random_effects(random: Random) -> Model:
    """A robust regression with an intercept for each of 1000 groups of very different sizes."""

    def loss(p: Any, features: jax.Array, group: jax.Array, y: jax.Array) -> jax.Array:
        residual = features @ p["slopes"] + p["intercepts"][group] - y
        misfit = 2.5 * jnp.sum(jnp.log1p(residual**2 / 4))
        return (misfit + 0.5 * jnp.sum(p["intercepts"] ** 2)) / y.size

    shares = random.lognormal(0, 1.2, 1000)
    group = random.choice(1000, 20_000, p=shares / shares.sum())
    features = correlated(random, 20_000, 8, 5)
    y = features @ random.normal(size=8) + random.normal(size=1000)[group]
    start = {"slopes": np.zeros(8), "intercepts": np.zeros(1000)}
    return loss, start, (features, group, y + random.standard_t(4, 20_000))


def gaussian_process(random: Random) -> Model:
    """The marginal likelihood, with a length scale for each of ten inputs."""

    def loss(p: Any, inputs: jax.Array, y: jax.Array) -> jax.Array:
        scaled = inputs * jnp.exp(-p["log_lengths"])
        norms = jnp.sum(scaled**2, axis=1)
        distances = norms[:, None] + norms[None, :] - 2 * scaled @ scaled.T
        kernel = jnp.exp(p["log_variance"] - distances / 2)
        factor = jnp.linalg.cholesky(kernel + jnp.exp(p["log_noise"]) * jnp.eye(y.size))
        whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        prior = 0.05 * jnp.sum(p["log_lengths"] ** 2)
        return (0.5 * whitened @ whitened + jnp.sum(jnp.log(jnp.diag(factor))) + prior) / y.size

    inputs = random.uniform(-1, 1, (250, 10))
    y = np.sin(inputs @ (3 * 0.6 ** np.arange(10))) + random.normal(0, 0.2, 250)
    return loss, {"log_lengths": np.zeros(10), "log_variance": 0.0, "log_noise": 0.0}, (inputs, y)


def _layers(random: Random, widths: list[int]) -> list[dict[str, np.ndarray]]:
    shapes = itertools.pairwise(widths)
    return [{"w": random.normal(0, a**-0.5, (a, b)), "b": np.zeros(b)} for a, b in shapes]


def _network(layers: Any, activations: jax.Array) -> jax.Array:
    for layer in layers[:-1]:
        activations = jnp.tanh(activations @ layer["w"] + layer["b"])
    return (activations @ layers[-1]["w"] + layers[-1]["b"])[..., 0]


def small_network(random: Random) -> Model:
    def loss(layers: Any, inputs: jax.Array, y: jax.Array) -> jax.Array:
        decay = sum(jnp.sum(layer["w"] ** 2) for layer in layers)
        return jnp.mean((_network(layers, inputs) - y) ** 2) + 1e-4 * decay

    inputs = random.uniform(-2, 2, (500, 2))
    y = np.sin(2 * inputs[:, 0]) * np.cos(inputs[:, 1]) + random.normal(0, 0.05, 500)
    return loss, _layers(random, [2, 12, 12, 1]), (inputs, y)


def physics_informed_network(random: Random) -> Model:
    """`u'' = source` on [−1, 1], with `u = 0` at both ends."""

    def loss(layers: Any, points: jax.Array, source: jax.Array) -> jax.Array:
        def u(t: jax.Array) -> jax.Array:
            return _network(layers, t[None])

        residual = jax.vmap(jax.grad(jax.grad(u)))(points) - source
        return jnp.mean(residual**2) + jnp.sum(jax.vmap(u)(points[::127]) ** 2)

    points = np.linspace(-1, 1, 128)
    source = -10 * np.sin(np.pi * points) - 10 * np.cos(2 * np.pi * points)
    layers = _layers(random, [1, 16, 16, 1])
    layers[0]["b"] = random.uniform(-1, 1, 16)
    return loss, layers, (points, source)


def ode_fit(random: Random) -> Model:
    """The rates and the first state of a Lotka-Volterra system, through 200 Runge-Kutta steps."""

    def simulate(log_p: Any) -> jax.Array:
        a, b, c, d = jnp.exp(log_p[:4])

        def rate(z: jax.Array) -> jax.Array:
            return z * jnp.stack([a - b * z[1], d * z[0] - c])

        def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            k2 = rate(z + 0.02 * (k1 := rate(z)))
            k4 = rate(z + 0.04 * (k3 := rate(z + 0.02 * k2)))
            return z + 0.04 / 6 * (k1 + 2 * k2 + 2 * k3 + k4), z

        return jax.lax.scan(step, jnp.exp(log_p[4:]), length=200)[1]

    def loss(log_p: jax.Array, observed: jax.Array) -> jax.Array:
        return jnp.mean((simulate(log_p) - observed) ** 2)

    truth = np.log([1.1, 0.5, 0.8, 0.3, 3.0, 1.0])
    observed = np.asarray(simulate(truth)) + random.normal(0, 0.1, (200, 2))
    return loss, truth + random.normal(0, 0.2, 6), (observed,)


def atoms(random: Random) -> Model:
    """A shaken crystallite of 256 Lennard-Jones atoms."""

    def energy(positions: jax.Array, pairs: jax.Array) -> jax.Array:
        squares = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
        sixth = jnp.where(pairs, squares, jnp.inf) ** -3
        return 2 * jnp.sum(sixth**2 - sixth) / len(positions)

    cell = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    sites = 1.56 * (np.indices((4, 4, 4)).reshape(3, -1).T[:, None] + cell).reshape(-1, 3)
    return energy, sites + random.normal(0, 0.05, sites.shape), (~np.eye(256, dtype=bool),)


def blurred_image(random: Random, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Discs of 0 or 1, blurred and with noise; and the blur's transfer function."""
    rows, columns = np.indices((side, side)) / side
    image = np.zeros((side, side))
    for row, column, radius in random.uniform([0, 0, 0.03], [1, 1, 0.2], (15, 3)):
        image = np.where(np.hypot(rows - row, columns - column) < radius, 1 - image, image)
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    transfer = np.exp(-2 * (2 * np.pi * frequencies) ** 2)
    blurred = np.fft.irfft2(transfer * np.fft.rfft2(image))
    return blurred + random.normal(0, 0.02, image.shape), transfer


def deblurring_loss(image: jax.Array, blurred: jax.Array, transfer: jax.Array) -> jax.Array:
    """The misfit, plus a smoothed total variation."""
    residual = jnp.fft.irfft2(transfer * jnp.fft.rfft2(image)) - blurred
    edges = sum((jnp.roll(image, 1, axis) - image) ** 2 for axis in (0, 1))
    return 0.5 * jnp.sum(residual**2) + 0.003 * jnp.sum(jnp.sqrt(edges + 1e-3))


def deblurring(random: Random) -> Model:
    blurred, transfer = blurred_image(random, 192)
    return deblurring_loss, blurred, (blurred, transfer)


def matrix_completion(random: Random) -> Model:
    def loss(p: Any, row: jax.Array, column: jax.Array, rating: jax.Array) -> jax.Array:
        residual = jnp.sum(p["left"][row] * p["right"][column], axis=1) - rating
        decay = jnp.sum(p["left"] ** 2) + jnp.sum(p["right"] ** 2)
        return (jnp.sum(residual**2) + 0.5 * decay) / 100

    left, right = random.normal(size=(600, 5)), random.normal(size=(400, 5))
    row, column = random.integers(600, size=20_000), random.integers(400, size=20_000)
    rating = np.sum(left[row] * right[column], axis=1) + random.normal(0, 0.3, 20_000)
    start = {"left": random.normal(0, 0.1, (600, 5)), "right": random.normal(0, 0.1, (400, 5))}
    return loss, start, (row, column, rating)


def gaussian_mixture(random: Random) -> Model:
    """Three components with diagonal covariances, in four dimensions of different sizes."""

    def loss(p: Any, points: jax.Array) -> jax.Array:
        z = (points[:, None] - p["means"]) * jnp.exp(-p["log_widths"])
        log_density = -jnp.sum(z**2 / 2 + p["log_widths"], axis=-1)
        return -jnp.mean(jax.nn.logsumexp(log_density + jax.nn.log_softmax(p["logits"]), axis=1))

    sizes, means = np.array([0.3, 1, 5, 30]), random.normal(0, 1.5, (3, 4))
    points = sizes * (means[random.integers(3, size=3000)] + random.normal(size=(3000, 4)))
    start = {
        "means": sizes * (means + random.normal(size=(3, 4))),
        "log_widths": np.tile(np.log(points.std(axis=0)), (3, 1)),
        "logits": np.zeros(3),
    }
    return loss, start, (points,)


# Each model with its `gtol` in float64 and in float32. Seeds 0 to 2 were used for tuning.
MODELS: dict[Callable[[Random], Model], tuple[float, float]] = {
    logistic_regression: (1e-6, 1e-4),
    softmax_regression: (1e-6, 1e-4),
    random_effects: (1e-7, 1e-5),
    poisson_regression: (1e-6, 1e-3),
    small_network: (1e-5, 3e-4),
    physics_informed_network: (1e-3, 1e-2),
    ode_fit: (1e-6, 1e-3),
    gaussian_process: (1e-6, 1e-3),
    atoms: (1e-6, 1e-4),
    matrix_completion: (1e-6, 1e-3),
    deblurring: (1e-6, 1e-4),
    gaussian_mixture: (1e-6, 1e-4),
}


def instance(model: Callable[[Random], Model], dtype: Any, seed: int = 0) -> Problem:
    """The model as a problem whose floating-point arrays have this type."""

    def convert(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)

    fun, *arrays = model(np.random.default_rng(seed))
    return Problem(model.__name__.replace("_", " "), fun, *jax.tree.map(convert, arrays))
