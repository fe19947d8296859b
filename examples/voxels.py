"""Fit a decay in each voxel of an image, with missing samples, bounds and error bars.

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


def phantom(size, seed=0):
    """The true parameters of each voxel, and its measurements, of which a tenth are NaN."""
    random = np.random.default_rng(seed)
    u, v = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    lesion = np.hypot(u - 0.3, v - 0.2) < 0.35
    truth = {
        "signal": 1500 - 500 * (u**2 + v**2),
        "diffusivity": np.where(lesion, 5e-4, 1.1e-3 + 2e-4 * v),
        "kurtosis": np.where(lesion, 1.2, 0.4 + 0.4 * u),
    }
    clean = jax.vmap(jax.vmap(curve))(truth)
    measured = clean + NOISE * random.standard_normal(clean.shape)
    return truth, np.where(random.random(measured.shape) < 0.1, np.nan, measured)


def plot(path, truth, fits):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
    fitted, stderr = (1e3 * np.asarray(p["diffusivity"]) for p in (fits.x, fits.stderr))
    for axis, image, title in zip(
        axes, (fitted, stderr), ("Diffusivity", "Its standard error"), strict=False
    ):
        figure.colorbar(axis.imshow(image), label="µm²/ms")
        axis.set(title=title, xticks=[], yticks=[])
    z = np.linspace(-4, 4, 41)
    pulls = (fitted - 1e3 * truth["diffusivity"]) / stderr
    axes[2].hist(pulls.ravel(), z, density=True, label="voxels")
    axes[2].plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), label="normal")
    axes[2].set(title="True errors", xlabel="standard errors")
    axes[2].legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="voxels.png", size=64):
    truth, measured = phantom(size)
    fits = jaxcg.fit(curve, START, measured, sigma=NOISE, bounds=BOUNDS)
    print(f"{fits.valid.sum()} of {fits.valid.size} voxels have valid fits. The first is:")
    print(fits[0, 0])
    plot(picture, truth, fits)
    return truth, fits


if __name__ == "__main__":
    main(*sys.argv[1:2])
