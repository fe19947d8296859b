"""Find the lowest-energy cluster of 13 Lennard-Jones atoms, by descending from many starts.

    python examples/lennard_jones.py [picture.png]

The energy has over a thousand local minima. The lowest is an icosahedron round a central atom.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxcg

ATOMS = 13
LEAST_ENERGY = -44.326801
PAIRS = np.triu_indices(ATOMS, 1)
BOND = 1.3  # Atoms closer than this are drawn joined; a lone pair settles at 1.12.


def energy(positions):
    squares = jnp.sum((positions[PAIRS[0]] - positions[PAIRS[1]]) ** 2, axis=-1)
    return 4 * jnp.sum(squares**-6 - squares**-3)


def starts(count, seed=0):
    """Atoms scattered in a box of about the cluster's size."""
    return np.random.default_rng(seed).uniform(-1.1, 1.1, (count, ATOMS, 3))


def problem():
    """One of the descents."""
    return energy, starts(1)[0], ()


def plot(path, energies, positions):
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(8, 3), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
    left.hist(energies, bins=60)
    left.set(xlabel="energy", ylabel="starts", title='Where the descents end, method="auto"')
    for pair in zip(*PAIRS, strict=True):
        ends = positions[list(pair)]
        if np.linalg.norm(ends[0] - ends[1]) < BOND:
            right.plot(*ends.T, color="grey", linewidth=0.8)
    right.scatter(*positions.T, s=150)
    right.set_box_aspect(np.ptp(positions, axis=0), zoom=1.4)
    right.set_title(f"The lowest: {energies.min():.4f}")
    right.set_axis_off()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="lennard_jones.png", count=1024):
    result = jaxcg.minimize_batch(energy, starts(count), gtol=1e-3, progress=True)
    converged = np.asarray(result.success)
    energies, positions = np.asarray(result.fun)[converged], np.asarray(result.x)[converged]
    best = energies.argmin()
    print(f"{converged.sum()} of {count} descents converged.")
    print(f"The lowest energy is {energies[best]:.5f}; the least known is {LEAST_ENERGY}.")
    print(f"{np.sum(energies < energies[best] + 1e-3)} starts reached it.")
    plot(picture, energies, positions[best])
    return energies[best], positions[best]


if __name__ == "__main__":
    main(*sys.argv[1:2])
