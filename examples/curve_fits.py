"""Fit thousands of damped oscillations at once, each to its own noisy measurements.

python examples/curve_fits.py [picture.png]
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxcg

TIMES = np.linspace(0.0, 4.0, 32)
NOISE = 0.05
START = np.array([1.0, 0.5, 2.5, 0.0])  # Amplitude, damping, frequency and offset.


def curve(parameters, times):
    amplitude, damping, frequency, offset = parameters
    return amplitude * jnp.exp(-damping * times) * jnp.cos(frequency * times) + offset


def misfit(parameters, times, measured):
    return jnp.mean((curve(parameters, times) - measured) ** 2)


def measurements(count, seed=0):
    """The true parameters of `count` curves, and a noisy sample of each."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.8, 0.2, 2.0, -0.3], [2.0, 0.8, 3.0, 0.3], (count, 4))
    amplitude, damping, frequency, offset = truth.T[:, :, None]
    clean = amplitude * np.exp(-damping * TIMES) * np.cos(frequency * TIMES) + offset
    return truth, clean + NOISE * rng.standard_normal(clean.shape)


def problem():
    """One of the fits."""
    return misfit, START, (TIMES, measurements(1)[1][0])


def plot(path, truth, measured, fitted):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    fine = np.linspace(TIMES[0], TIMES[-1], 200)
    for sample, parameters in zip(measured[:3], fitted[:3], strict=True):
        (line,) = left.plot(fine, curve(parameters, fine))
        left.plot(TIMES, sample, ".", color=line.get_color())
    left.set(xlabel="time", ylabel="signal", title="Three of the fits")
    right.plot(truth[:, 2], fitted[:, 2], ".", markersize=2, alpha=0.4)
    right.set(xlabel="true frequency", ylabel="fitted frequency", title=f"All {len(truth):,}")
    figure.suptitle('method="auto"', fontsize="medium")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="curve_fits.png", count=4096):
    truth, measured = measurements(count)
    result = jaxcg.minimize_batch(
        misfit, START, (TIMES, measured), in_axes=(None, None, 0), gtol=1e-5, progress=True
    )
    fitted = np.asarray(result.x)
    print(f"{result.success.sum()} of {count} fits converged.")
    print(f"Median error of each parameter: {np.median(np.abs(fitted - truth), axis=0).round(3)}")
    plot(picture, truth, measured, fitted)
    return truth, result


if __name__ == "__main__":
    main(*sys.argv[1:2])
