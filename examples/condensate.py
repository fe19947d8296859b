"""The vortices of a rotating Bose-Einstein condensate: a ground state on the complex sphere.

The wave function has unit norm, and minimises the Gross-Pitaevskii energy in the rotating frame.
Derivatives are spectral, so the kinetic energy is stiff, and its inverse is the preconditioner.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

SIDE = 128  # Points along each axis.
WIDTH = 18.0  # Of the box, in units of the trap's length.
REPULSION, ROTATION = 400.0, 0.75  # The rotation is a share of the trap's frequency.
METHOD, GTOL = "adaptive-hager-zhang", 1e-6


def grid(side):
    """The coordinates and the wave numbers, each along the first and along the second axis."""
    points = (np.arange(side) - (side - 1) / 2) * WIDTH / side
    waves = 2 * np.pi * np.fft.fftfreq(side, WIDTH / side)
    return *np.meshgrid(points, points, indexing="ij"), *np.meshgrid(waves, waves, indexing="ij")


def density(psi):
    return psi.real**2 + psi.imag**2


def energy(psi, rotation):
    """`|psi|²` is the share of the atoms in each cell, so the shares add up to 1."""
    x, y, kx, ky = grid(len(psi))
    # Each term of the angular momentum is diagonal after a transform along one axis.
    along_x, along_y = (density(jnp.fft.fft(psi, axis=axis, norm="ortho")) for axis in (0, 1))
    kinetic = jnp.sum(kx**2 * along_x + ky**2 * along_y) / 2
    momentum = jnp.sum(x * ky * along_y - y * kx * along_x)
    trap = jnp.sum((x**2 + y**2) * density(psi)) / 2
    repulsion = REPULSION / 2 * jnp.sum(density(psi) ** 2) * (len(psi) / WIDTH) ** 2
    return kinetic + trap + repulsion - rotation * momentum


def kinetic_preconditioner(v, psi):
    """The inverse of the kinetic operator, shifted by the present energy at rest."""
    _, _, kx, ky = grid(len(psi))
    spectrum = energy(psi, 0.0) + (kx**2 + ky**2) / 2
    return jnp.fft.ifft2(jnp.fft.fft2(v) / spectrum.astype(v.dtype))


def problem(side=SIDE, rotation=ROTATION, seed=0):
    """The objective, the start and the further arguments. The start is a cloud of random phases."""
    x, y, _, _ = grid(side)
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (side, side))
    return energy, np.exp(1j * phases - (x**2 + y**2) / 16), (rotation,)


def draw(psi, histories, path):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    shares = density(psi)
    left.imshow(shares, cmap="magma", interpolation="bicubic")
    phase = np.where(shares > 1e-4 * shares.max(), np.angle(psi), np.nan)
    middle.imshow(phase, cmap="twilight", interpolation="nearest")
    for ax, title in ((left, "density"), (middle, "phase")):
        ax.set(title=title, xticks=[], yticks=[])
    for label, history in histories.items():
        right.semilogy(history.njev, history.grad_norm, label=label, linewidth=0.8)
    right.set(xlabel="gradients", title="largest entry of the gradient")
    right.legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(side=SIDE, rotation=ROTATION, picture="condensate.png"):
    options = {"manifold": jaxcg.Sphere(), "method": METHOD, "gtol": GTOL, "history": 20_000}
    results = {
        label: jaxcg.minimize(*problem(side, rotation), preconditioner=preconditioner, **options)
        for label, preconditioner in (
            ("no preconditioner", None),
            ("kinetic", kinetic_preconditioner),
        )
    }
    for label, result in results.items():
        print(f"{label}: energy {result.fun:.8f}, {result.njev} gradients. {result.message}")
    histories = {label: result.history for label, result in results.items()}
    draw(np.asarray(results["kinetic"].x), histories, picture)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="condensate.png", help="default: %(default)s")
    jax.config.update("jax_enable_x64", True)
    main(picture=parser.parse_args().picture)
