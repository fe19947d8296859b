"""Problems whose variables are coupled, and of which many end on a bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import _models
from benchmarks._models import Random
from jaxcg.bench import Problem

Bounded = tuple[Any, np.ndarray, tuple[Any, ...], Any, Any]  # Objective, start, data, lower, upper.


def _least_squares(x: jax.Array, matrix: jax.Array, target: jax.Array) -> jax.Array:
    return 0.5 * jnp.mean((matrix @ x - target) ** 2)


def nonnegative_least_squares(random: Random) -> Bounded:
    matrix = random.uniform(size=(600, 300))
    target = matrix @ np.maximum(random.normal(-0.5, 1, 300), 0) + random.normal(0, 0.5, 600)
    return _least_squares, np.zeros(300), (matrix, target), 0, np.inf


def boxed_least_squares(random: Random) -> Bounded:
    matrix = _models.correlated(random, 500, 200, 30)
    return _least_squares, np.zeros(200), (matrix, matrix @ random.normal(0, 2, 200)), -1, 1


def spectral_unmixing(random: Random) -> Bounded:
    peaks = np.exp(-(((np.linspace(0, 1, 300)[:, None] - np.linspace(0, 1, 60)) / 0.02) ** 2))
    spectrum = peaks @ np.maximum(random.normal(-1, 1, 60), 0) + random.normal(0, 0.02, 300)
    return _least_squares, np.ones(60), (peaks, spectrum), 0, np.inf


def deblurring(random: Random) -> Bounded:
    def loss(x: jax.Array, blurred: jax.Array, transfer: jax.Array) -> jax.Array:
        return _models.deblurring_loss(x.reshape(blurred.shape), blurred, transfer)

    blurred, transfer = _models.blurred_image(random, 96)
    return loss, np.full(blurred.size, 0.5), (blurred, transfer), 0, 1


def support_vector_dual(random: Random) -> Bounded:
    def loss(weights: jax.Array, signed_kernel: jax.Array) -> jax.Array:
        return 0.5 * weights @ (signed_kernel @ weights) - jnp.sum(weights)

    signs = random.choice([-1.0, 1.0], 500)
    points = random.normal(size=(500, 5)) + 0.5 * signs[:, None]
    kernel = 1 + np.exp(-0.3 * np.sum((points[:, None] - points) ** 2, axis=-1))
    return loss, np.zeros(500), (signs[:, None] * kernel * signs,), 0, 1


def nonnegative_factorisation(random: Random) -> Bounded:
    def loss(x: jax.Array, data: jax.Array) -> jax.Array:
        left, right = x[:600].reshape(100, 6), x[600:].reshape(6, 80)
        return (jnp.sum((left @ right - data) ** 2) + 0.5 * x @ x) / 100

    left, right = (np.maximum(random.normal(size=shape), 0) for shape in ((100, 6), (6, 80)))
    data = left @ right + random.normal(0, 0.1, (100, 80))
    return loss, random.uniform(size=1080), (data,), 0, np.inf


def obstacle(random: Random) -> Bounded:
    """A membrane under its own weight, which rests on an uneven floor."""

    def energy(x: jax.Array, load: jax.Array) -> jax.Array:
        height = jnp.pad(x.reshape(60, 60), 1)
        return sum(jnp.sum(jnp.diff(height, axis=a) ** 2) for a in (0, 1)) / 2 + load * jnp.sum(x)

    rows, columns = np.indices((60, 60)).reshape(2, -1) / 60 + random.uniform(size=(2, 1))
    floor = 0.1 * np.sin(7 * rows) * np.cos(5 * columns) - 0.2
    return energy, np.zeros(3600), (np.array(0.005),), floor, np.inf


def lasso(random: Random) -> Bounded:
    """Logistic regression with an L1 penalty, in the positive and negative parts of the weights."""

    def loss(x: jax.Array, features: jax.Array, signs: jax.Array) -> jax.Array:
        margins = signs * (features @ (x[:150] - x[150:]))
        return jnp.mean(jnp.logaddexp(0, -margins)) + 0.005 * jnp.sum(x)

    features = _models.correlated(random, 1000, 150, 10)
    scores = features[:, :20] @ random.normal(size=20) + random.logistic(size=1000)
    return loss, np.zeros(300), (features, np.sign(scores)), 0, np.inf


def emission_tomography(random: Random) -> Bounded:
    def loss(x: jax.Array, system: jax.Array, counts: jax.Array) -> jax.Array:
        rate = system @ x + 1
        return jnp.mean(rate - counts * jnp.log(rate))

    system = random.uniform(size=(800, 200)) * (random.uniform(size=(800, 200)) < 0.05)
    counts = random.poisson(system @ (20 * np.maximum(random.normal(-0.5, 1, 200), 0)) + 1)
    return loss, np.ones(200), (system, counts.astype(float)), 0, np.inf


def portfolio(random: Random) -> Bounded:
    def loss(x: jax.Array, exposures: jax.Array, returns: jax.Array) -> jax.Array:
        risk = jnp.sum((x @ exposures) ** 2) + 0.2 * x @ x
        return risk - returns @ x + (jnp.sum(x) - 1) ** 2

    data = (random.normal(0.1, 0.3, (1000, 20)), random.normal(0.05, 0.03, 1000))
    return loss, np.full(1000, 1e-3), data, 0, 0.02


def optimal_control(random: Random) -> Bounded:
    """A pendulum is steered with a limited torque."""

    def loss(torques: jax.Array, first: jax.Array) -> jax.Array:
        def step(state: Any, torque: jax.Array) -> tuple[Any, jax.Array]:
            speed = state[1] + 0.05 * (torque - jnp.sin(state[0]))
            return (state[0] + 0.05 * speed, speed), state[0] ** 2 + speed**2

        return 0.05 * jnp.sum(jax.lax.scan(step, tuple(first), torques)[1] + 0.1 * torques**2)

    return loss, np.zeros(200), (random.uniform([1.5, 0], [2, 0.5]),), -0.3, 0.3


def coupled(seed: int = 0) -> list[Problem]:
    problems = []
    for model in (
        *(nonnegative_least_squares, boxed_least_squares, spectral_unmixing, deblurring),
        *(support_vector_dual, nonnegative_factorisation, obstacle, lasso),
        *(emission_tomography, portfolio, optimal_control),
    ):
        fun, x0, args, *sides = model(np.random.default_rng(seed))
        bounds = tuple(jnp.asarray(np.zeros_like(x0) + side) for side in sides)
        args = tuple(map(jnp.asarray, args))
        problems.append(Problem(model.__name__.replace("_", "-"), fun, x0, args, bounds=bounds))
    return problems
