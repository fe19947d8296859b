"""Batches of random fits, and their least values by NumPy or SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

INSTANCES = 50


def stack(instances, dtype):
    """The starts and the data of a batch, from a tuple `(x0, *data)` for each instance."""
    x0, *data = (np.array(part, dtype) for part in zip(*instances, strict=True))
    return x0, tuple(data)


def draw_batch(draw, dtype, **keywords):
    return stack([draw(np.random.default_rng(i), **keywords) for i in range(INSTANCES)], dtype)


def solve(fun, x0, data, **options):
    """Solve in the precision of `x0`. For float32, 64-bit types are off, as they are by default."""
    with jax.enable_x64(x0.dtype == np.float64):
        return jax.device_get(jaxcg.minimize_batch(fun, x0, data, **options))


def statuses(result):
    """How often each status occurs, by name."""
    codes, counts = np.unique(result.status, return_counts=True)
    return {jaxcg.Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)}


def assert_all_succeed(result):
    assert result.success.all(), statuses(result)


def squares(w, design, y):
    return jnp.sum((design @ w - y) ** 2)


def squares_in_float64(w, designs, y):
    return np.sum((np.einsum("bij,bj->bi", designs, w, dtype=float) - y) ** 2, axis=1)


def least_squares(designs, y):
    """The least sum of squares for each design, whose columns must be independent."""
    basis = np.linalg.qr(designs.astype(float))[0]
    return squares_in_float64(np.einsum("bij,bi->bj", basis, y), basis, y)


SURFACE_NOISE = 0.05


def surface(p, u, v, z):
    """χ² of a quadratic surface without a cross term. It takes NumPy's arrays too."""
    heights = p[0] + p[1] * u + p[2] * v + p[3] * u**2 + p[4] * v**2
    return (((heights - z) / SURFACE_NOISE) ** 2).sum()


def draw_surface(random, widening):
    """Thirteen points on the diagonals of a box, where `u²` and `v²` are collinear."""
    along = np.linspace(-1, 1, 7)
    s, t = np.r_[along, along[:3], along[4:]], np.r_[along, -along[:3], -along[4:]]
    z = random.normal(size=4) @ [np.ones(13), s, t, s**2] + SURFACE_NOISE * random.normal(size=13)
    return np.ones(5), 14_000 * widening * s, 8_300 * widening * t, z


def surface_excess(x, data):
    """How far each χ² is above the least, as a share of it. The fit needs only one square."""
    u, v, z = (array.astype(float) for array in data)
    least = least_squares(np.stack([np.ones_like(u), u, v, u**2], -1), z) / SURFACE_NOISE**2
    return np.array(list(map(surface, x.astype(float), u, v, z))) / least - 1
