"""Equality constraints by an augmented Lagrangian: a chain of rigid links hangs between two nails.

python examples/hanging_chain.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

LINKS, LENGTH = 12, 0.15
NAILS = np.array([[0.0, 0.0], [1.0, 0.4]])
START = (np.linspace(*NAILS, LINKS + 1)[1:-1] - [0, 0.1]).ravel()  # The joints, as x, y, x, y, ...


def joints(x):
    return jnp.concatenate([NAILS[:1], x.reshape(-1, 2), NAILS[1:]])


def energy(x):
    return jnp.mean(joints(x)[:, 1])


def stretches(x):
    return jnp.linalg.norm(jnp.diff(joints(x), axis=0), axis=1) - LENGTH


def minimize_subject_to(fun, constraints, x0, weight=10.0, rounds=12, is_warm=True):
    """Minimise `fun` where `constraints(x) = 0`. Return each round's result, stacked."""

    def lagrangian(x, multipliers):
        c = constraints(x)
        return fun(x) + multipliers @ c + weight / 2 * c @ c

    def solve(x, multipliers, **options):
        return jaxcg.minimize(lagrangian, x, multipliers, **options)

    def one_round(carry, _):
        x, multipliers, curvature = carry
        result = solve(x, multipliers, curvature=curvature, gtol=1e-9)
        multipliers += weight * constraints(result.x)
        return (result.x, multipliers, result.curvature if is_warm else curvature), result

    multipliers = jnp.zeros_like(constraints(x0))
    empty = solve(x0, multipliers, curvature=True, gtol=1e-9, max_iter=0).curvature
    return jax.lax.scan(one_round, (x0, multipliers, empty), length=rounds)[1]


def plot(path, runs, reference):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.plot(*joints(runs["with curvature"][-1].x).T, "o-", label="jaxcg")
    left.plot(*joints(reference).T, "k+", label="SLSQP")
    left.set(title="The chain", aspect="equal")
    for name, results in runs.items():
        violations = np.abs(jax.vmap(stretches)(results.x)).max(axis=1)
        right.semilogy(np.cumsum(results.nfev), violations, ".-", label=name)
    right.set(title="The rounds", xlabel="evaluations", ylabel="largest stretch of a link")
    left.legend()
    right.legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(picture="hanging_chain.png"):
    import scipy.optimize

    runs = {
        name: minimize_subject_to(energy, stretches, START, is_warm=is_warm)
        for name, is_warm in (("with curvature", True), ("from x alone", False))
    }
    equalities = {"type": "eq", "fun": jax.jit(stretches), "jac": jax.jit(jax.jacfwd(stretches))}
    reference = scipy.optimize.minimize(
        energy, START, jac=jax.grad(energy), constraints=equalities, method="SLSQP", tol=1e-14
    ).x
    for name, results in runs.items():
        distance = np.abs(results[-1].x - reference).max()
        print(f"{name}: {results.nfev.sum()} evaluations, {distance:.0e} from SLSQP's solution")
    plot(picture, runs, reference)
    return runs, reference


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:2])
