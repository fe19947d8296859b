"""Fit a decay in each voxel of an image, with missing samples, bounds, error bars and a refit.

python examples/voxels.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

B_VALUES = np.linspace(0.0, 2000.0, 12)  # The strength of diffusion weighting, in s/mm².
NOISE = 15.0
START = {"signal": 1000.0, "diffusivity": 1e-3, "kurtosis": 1.0}
BOUNDS = ({"signal": 0, "diffusivity": 0, "kurtosis": 0}, {"diffusivity": 4e-3, "kurtosis": 3})


def curve(p):
    decay = B_VALUES * p["diffusivity"]
    return p["signal"] * jnp.exp(-decay + decay**2 * p["kurtosis"] / 6)


def residuals(p, measured, weights):
    return weights * (curve(p) - measured)


def loss(p, measured, weights):
    return jnp.sum(residuals(p, measured, weights) ** 2) / 2


def phantom(size, seed=0):
    """The true parameters of each voxel, and its measurements, of which a tenth are NaN."""
    random = np.random.default_rng(seed)
    u, v = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-1, 1, size)] * 2))
    lesion = np.hypot(u - 0.3, v - 0.2) < 0.35
    truth = {
        "signal": 1500 - 500 * (u**2 + v**2),
        "diffusivity": np.where(lesion, 5e-4, 1.1e-3 + 2e-4 * v),
        "kurtosis": np.where(lesion, 1.2, 0.4 + 0.4 * u),
    }
    measured = jax.vmap(curve)(truth) + NOISE * random.standard_normal((size**2, len(B_VALUES)))
    return truth, np.where(random.random(measured.shape) < 0.1, np.nan, measured)


def fit(measured, max_iter=12):
    """The fits and their error bars. A limit on iterations keeps the first pass short."""
    # A missing sample gets a weight of zero. Its NaN must go too, since 0 times NaN is NaN.
    data = np.nan_to_num(measured), np.isfinite(measured) / NOISE
    result = jaxcg.minimize_batch(
        loss, START, data, in_axes=(None, 0, 0), bounds=BOUNDS, max_iter=max_iter
    )
    failed = ~np.asarray(result.success)
    refit = jaxcg.minimize_batch(
        loss, result[failed].x, tuple(a[failed] for a in data), bounds=BOUNDS
    )
    result = jax.tree.map(lambda old, new: old.at[failed].set(new), result, refit)
    print(
        f"{failed.sum()} of {len(result)} voxels were refitted; {result.success.sum()} converged."
    )

    def errors(x, *data):
        return jaxcg.uncertainty(residuals, x, data, kind="weighted", bounds=BOUNDS)

    return result, jax.vmap(errors)(result.x, *data)


def plot(path, truth, result, errors, size):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    fitted, stderr = (1e3 * np.asarray(p["diffusivity"]) for p in (result.x, errors.stderr))
    for axis, image, title in zip(
        axes, (fitted, stderr), ("Diffusivity", "Its standard error"), strict=False
    ):
        figure.colorbar(axis.imshow(image.reshape(size, size)), label="µm²/ms")
        axis.set(title=title, xticks=[], yticks=[])
    z = np.linspace(-4, 4, 41)
    axes[2].hist((fitted - 1e3 * truth["diffusivity"]) / stderr, z, density=True, label="voxels")
    axes[2].plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), label="normal")
    axes[2].set(title="True errors", xlabel="standard errors")
    axes[2].legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="voxels.png", size=64):
    truth, measured = phantom(size)
    result, errors = fit(measured)
    print(jax.tree.map(lambda leaf: leaf[0], errors))
    plot(picture, truth, result, errors, size)
    return truth, result, errors


if __name__ == "__main__":
    main(*sys.argv[1:2])
