"""Find the speed of sound in 56 by 56 cells from the waves of three shots, in two sittings.

The first sitting ends at a time limit and saves its state. The second loads that and goes on.
There is no penalty: stopping early is what keeps the noise out of the model.
"""

import argparse
import pathlib
import tempfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

SIDE, STEPS = 56, 330
BACKGROUND = 2.0  # The speed, in cells for each unit of time.
TIME_STEP = 0.2  # The scheme is stable for speeds up to 3.5.
WAVELENGTH = 12.0  # In cells, at the source's peak frequency.
BORDER, DAMPING = 0.14, 0.2  # The share of each side that absorbs waves, and how strongly.
NOISE = 0.002  # Relative to the root mean square of the records.
EVALUATIONS = 60

_ALONG = np.linspace(0.18, 0.82, 24)
_NEAR, _FAR = np.full(24, 0.18), np.full(24, 0.82)
_TOP, _BOTTOM = np.c_[_NEAR, _ALONG], np.c_[_FAR, _ALONG]
_LEFT, _RIGHT = np.c_[_ALONG, _NEAR], np.c_[_ALONG, _FAR]
# The depth and the offset of each shot, and of each receiver, as shares of the side.
GEOMETRIES = {
    "ring": ([[0.2, 0.5], [0.8, 0.25], [0.7, 0.8]], np.r_[_TOP, _BOTTOM, _LEFT, _RIGHT]),
    "wells": (_LEFT[[2, 12, 21]], _RIGHT),
    "surface": (_TOP[[2, 12, 21]], np.r_[_TOP, _BOTTOM]),
}


def true_speeds(side):
    """A fast body and a slow one."""
    depth, offset = np.indices((side, side)) / side
    fast = np.exp(-((depth - 0.42) ** 2 + (offset - 0.4) ** 2) / 0.01)
    slow = np.exp(-((depth - 0.6) ** 2 + (offset - 0.62) ** 2) / 0.008)
    return BACKGROUND + 0.25 * fast - 0.2 * slow


def survey(geometry, side, steps):
    """The sources, their wavelet, the receivers' cells, and what each cell keeps of a wave."""
    shots, receivers = (np.rint(np.array(a) * (side - 1)).astype(int) for a in GEOMETRIES[geometry])
    sources = np.zeros((len(shots), side, side))
    sources[np.arange(len(shots)), *shots.T] = 1
    phase = np.pi * (np.arange(steps) * TIME_STEP * BACKGROUND / WAVELENGTH - 1)
    wavelet = (1 - 2 * phase**2) * np.exp(-(phase**2))
    inside = np.clip(abs(np.linspace(-0.5, 0.5, side)) - (0.5 - BORDER), 0, None) / BORDER
    kept = 1 - DAMPING * np.maximum.outer(inside, inside) ** 2
    return jax.tree.map(jnp.asarray, (sources, wavelet, receivers, kept))


def records(speeds, sources, wavelet, receivers, kept):
    """What each receiver hears of each shot, by finite differences of the wave equation."""
    courant = (TIME_STEP * speeds) ** 2

    def shoot(source):
        def step(fields, amplitude):
            old, now = fields
            padded = jnp.pad(now, 1)
            around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
            new = now + kept * (now - old + courant * (around - 4 * now)) + amplitude * source
            return (now, new), new[receivers[:, 0], receivers[:, 1]]

        silence = jnp.zeros_like(source)
        return jax.lax.scan(step, (silence, silence), wavelet)[1]

    return jax.vmap(shoot)(sources)


def misfit(speeds, setup, data):
    return 0.5 * jnp.sum((records(speeds, *setup) - data) ** 2)


def problem(geometry="ring", side=SIDE, steps=STEPS):
    """The objective, the start and the further arguments. The start is the background."""
    setup = survey(geometry, side, steps)
    clean = np.asarray(jax.jit(records)(true_speeds(side), *setup))
    noise = NOISE * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    return misfit, jnp.full((side, side), BACKGROUND, float), (setup, jnp.asarray(clean + noise))


def model_error(speeds):
    """The distance from the true speeds, relative to that of the start."""
    truth = true_speeds(len(speeds))
    return np.linalg.norm(speeds - truth) / np.linalg.norm(BACKGROUND - truth)


def draw(models, geometry, path):
    figure, axes = plt.subplots(1, len(models), figsize=(9, 3.1), layout="constrained")
    for ax, (title, speeds) in zip(axes, models.items(), strict=True):
        image = ax.imshow(speeds, cmap="RdBu_r", vmin=1.75, vmax=2.25, extent=(0, 1, 1, 0))
        ax.set(title=title, xticks=[], yticks=[])
    shots, receivers = map(np.array, GEOMETRIES[geometry])
    axes[-1].plot(*receivers.T[::-1], "k.", markersize=2)
    axes[-1].plot(*shots.T[::-1], "k*", markersize=10)
    figure.colorbar(image, label="speed")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(side=SIDE, steps=STEPS, evaluations=EVALUATIONS, seconds=0.2, picture="inversion.png"):
    fun, start, args = problem("ring", side, steps)
    solver = jaxcg.Solver(fun, max_evals=evaluations)

    with tempfile.TemporaryDirectory() as folder:
        checkpoint = pathlib.Path(folder) / "inversion.npz"
        # One step compiles the program, which would otherwise use up so short a limit.
        first = solver.step(solver.init(start, *args), *args)
        first = solver.run(first, *args, max_time=seconds)
        jaxcg.save_state(checkpoint, first)

        # The second sitting, which could be another process on another day.
        loaded = jaxcg.load_state(checkpoint, like=jax.eval_shape(solver.init, start, *args))
        last = solver.run(loaded, *args)

    models = {}
    for state in (first, last):
        title = f"{state.nfev} evaluations, error {model_error(state.x):.2f}"
        print(f"{jaxcg.Status(int(state.status)).name}: {title}")
        models[title] = state.x
    draw(models | {"truth, shots and receivers": true_speeds(side)}, "ring", picture)
    return first, last


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="inversion.png", help="default: %(default)s")
    main(picture=parser.parse_args().picture)
