"""Sharpen a blurred, noisy photograph: 256,000 variables, one for each pixel.

The restored image minimises its misfit to the data plus its total variation, a penalty that
removes noise and keeps edges. The photograph, by danielbuechele (CC BY 2.0), ships with
scikit-learn.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import jaxcg

BLUR = 1.5  # The standard deviation of the Gaussian blur, in pixels.
NOISE = 0.002  # That of the noise; black is 0 and white 1.
WEIGHT = 1e-4  # Of the total variation.
SMOOTHING = 0.01  # Differences below this are penalised by their square, so that f has a gradient.
GTOL = 3e-6


def photograph(stride=1):
    """A grey image, 400 by 640 at full size: both are lengths that the FFT is fast at."""
    return load_sample_image("china.jpg")[:400:stride, ::stride].mean(axis=-1) / 255


def gaussian_spectrum(shape):
    """What the blur multiplies each frequency by."""
    rows, columns = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    return np.exp(-2 * (np.pi * BLUR) ** 2 * np.add.outer(rows**2, columns**2))


def blur(image, spectrum):
    """A convolution that wraps round at the borders."""
    frequencies = jnp.fft.rfft2(image)
    return jnp.fft.irfft2(frequencies * spectrum.astype(frequencies.dtype), image.shape)


def objective(image, data, spectrum):
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    variation = jnp.sum(jnp.sqrt(down**2 + across**2 + SMOOTHING**2))
    return 0.5 * jnp.sum((blur(image, spectrum) - data) ** 2) + WEIGHT * variation


def problem(stride=1):
    """The objective, the start and the further arguments. The start is the blurred image."""
    sharp = jnp.asarray(photograph(stride))
    spectrum = jnp.asarray(gaussian_spectrum(sharp.shape))
    noise = NOISE * np.random.default_rng(0).standard_normal(sharp.shape)
    data = blur(sharp, spectrum) + jnp.asarray(noise)
    return objective, data, (data, spectrum)


def psnr(image, sharp):
    """The peak signal-to-noise ratio in decibels; higher is closer."""
    return -10 * np.log10(np.mean((np.asarray(image) - sharp) ** 2))


def draw(images, path):
    """Each image above an enlarged detail."""
    figure, axes = plt.subplots(2, len(images), figsize=(9, 4.4), layout="constrained")
    for (whole, detail), (title, image) in zip(axes.T, images.items(), strict=True):
        height, width = image.shape
        crop = image[height // 4 : height // 2, width // 4 : width // 2]
        for ax, pixels in ((whole, image), (detail, crop)):
            ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
            ax.set_axis_off()
        whole.set_title(title)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(stride=1, picture="deblur.png"):
    fun, blurred, args = problem(stride)
    result = jaxcg.minimize(fun, blurred, args, gtol=GTOL)

    sharp = photograph(stride)
    before, after = psnr(blurred, sharp), psnr(result.x, sharp)
    print(f"{blurred.size:,} variables, {result.nit} iterations. {result.message}")
    print(f"PSNR: {before:.1f} dB before, {after:.1f} dB after. The picture is in {picture}.")
    images = {f"before, {before:.1f} dB": blurred, f"after, {after:.1f} dB": result.x}
    draw(images | {"original": sharp}, picture)
    return result, before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="deblur.png", help="default: %(default)s")
    main(picture=parser.parse_args().picture)
