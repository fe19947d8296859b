"""Find how much of each of eight materials is in thousands of noisy spectra.

The materials' spectra overlap, so a plain least-squares fit cancels one against another with
negative amounts. The bound `amounts >= 0` removes those, and with them much of the error.

python examples/unmixing.py [picture.png]
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxcg

WAVELENGTHS = np.linspace(400, 700, 60)
MATERIALS = np.exp(-(((WAVELENGTHS[:, None] - np.linspace(450, 650, 8)) / 50) ** 2))
NOISE = 0.03


def misfit(amounts, materials, spectrum):
    return jnp.mean((materials @ amounts - spectrum) ** 2)


def measurements(count, seed=0):
    """The true amounts, of which most are zero, and a noisy spectrum for each mixture."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0.2, 1, (count, 8)) * (rng.random((count, 8)) < 0.3)
    return truth, truth @ MATERIALS.T + rng.normal(0, NOISE, (count, len(WAVELENGTHS)))


def unmix(spectra, bounds):
    return jaxcg.minimize_batch(
        misfit, np.zeros(8), (MATERIALS, spectra), in_axes=(None, None, 0), bounds=bounds
    )


def plot(path, truth, fits):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for ax, (label, amounts) in zip(axes, fits.items(), strict=True):
        error = np.sqrt(np.mean((amounts - truth) ** 2))
        ax.plot(truth.ravel(), amounts.ravel(), ".", markersize=2, alpha=0.25)
        ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
        ax.set(xlabel="true amount", title=f"{label}: RMS error {error:.3f}")
    axes[0].set(ylabel="fitted amount")
    figure.suptitle(f'{len(truth):,} spectra, method="auto"', fontsize="medium")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="unmixing.png", count=2000):
    truth, spectra = measurements(count)
    results = {"No bounds": unmix(spectra, None), "bounds=(0, None)": unmix(spectra, (0, None))}
    for label, result in results.items():
        print(f"{label}: {result.success.sum()} of {count} fits converged.")
    plot(picture, truth, {label: np.asarray(result.x) for label, result in results.items()})
    return truth, spectra, results


if __name__ == "__main__":
    main(*sys.argv[1:2])
