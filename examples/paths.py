"""Draw the iterates of three methods on Rosenbrock's function.

python examples/paths.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxcg

START = np.array([-1.2, 1.0])
METHODS = {"steepest descent": lambda p: 0.0, '"gdshs" (CG)': "gdshs", '"auto" (L-BFGS)': "auto"}


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def iterates(method):
    path = [START]
    options = {"gtol": 1e-3, "max_iter": 200, "callback": lambda result: path.append(result.x)}
    jaxcg.minimize(rosenbrock, START, method=method, **options)
    return np.array(path)


def main(picture="paths.png"):
    paths = {label: iterates(method) for label, method in METHODS.items()}
    grid = np.meshgrid(np.linspace(-1.6, 1.6, 200), np.linspace(-0.6, 1.8, 200))
    figure, axes = plt.subplots(1, 3, figsize=(9.5, 2.6), sharey=True, layout="constrained")
    for ax, (label, path) in zip(axes, paths.items(), strict=True):
        levels = np.geomspace(0.3, 300, 7)
        ax.contour(*grid, rosenbrock(grid), levels, colors="0.8", linewidths=0.8)
        ax.plot(*path.T, ".-")
        ax.plot(1, 1, "*", markersize=12)
        ax.set_title(f"{label}: {len(path) - 1} iterations", fontsize="medium")
    figure.savefig(picture, dpi=90)
    plt.close(figure)
    return paths


if __name__ == "__main__":
    main(*sys.argv[1:2])
