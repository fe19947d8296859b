"""Fifty functions from Andrei's collection."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax.numpy import cos, cumsum, exp, sin, sqrt

from jaxcg.bench._formulas import after, before, build, chain, each, fours, pairs, whole
from jaxcg.bench._problem import Problem

FORMULAS = {
    "Extended Freudenstein-Roth": pairs(
        lambda a, b: (
            (-13 + a + ((5 - b) * b - 2) * b) ** 2 + (-29 + a + ((b + 1) * b - 14) * b) ** 2
        ),
        (0.5, -2),
    ),
    "Extended Trigonometric": each(
        lambda x, i: (x.size - jnp.sum(cos(x)) + i * (1 - cos(x)) - sin(x)) ** 2, 0.2
    ),
    "Extended Rosenbrock": pairs(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, (-1.2, 1)),
    "Generalized Rosenbrock": chain(lambda u, v: 100 * (v - u**2) ** 2 + (1 - u) ** 2, (-1.2, 1)),
    "Extended White-Holst": pairs(lambda a, b: 100 * (b - a**3) ** 2 + (1 - a) ** 2, (-1.2, 1)),
    "Generalized White-Holst": chain(lambda u, v: 100 * (v - u**3) ** 2 + (1 - u) ** 2, (-1.2, 1)),
    "Extended Beale": pairs(
        lambda a, b: (
            (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
        ),
        (1, 0.8),
    ),
    "Extended Penalty": whole(
        lambda x, i: jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2, lambda i: i
    ),
    "Perturbed Quadratic": whole(lambda x, i: jnp.sum(i * x**2) + jnp.sum(x) ** 2 / 100, 0.5),
    "Raydan 1": each(lambda x, i: i / 10 * (exp(x) - x), 1),
    "Raydan 2": each(lambda x, i: exp(x) - x, 1),
    "Diagonal 1": each(lambda x, i: exp(x) - i * x, lambda i: 1 / i.size),
    "Diagonal 2": each(lambda x, i: exp(x) - x / i, lambda i: 1 / i),
    "Diagonal 3": each(lambda x, i: exp(x) - i * sin(x), 1),
    "Diagonal 4": pairs(lambda a, b: (a**2 + 100 * b**2) / 2, 1),
    "Diagonal 5": each(lambda x, i: jnp.logaddexp(x, -x), 1.1),
    "Hager": each(lambda x, i: exp(x) - sqrt(i) * x, 1),
    "Generalized Tridiagonal 1": chain(lambda u, v: (u + v - 3) ** 2 + (u - v + 1) ** 4, 2),
    "Extended Tridiagonal 1": pairs(lambda a, b: (a + b - 3) ** 2 + (a - b + 1) ** 4, 2),
    "Generalized Tridiagonal 2": each(
        lambda x, i: ((5 - 3 * x - x**2) * x - before(x) - 3 * after(x) + 1) ** 2, -1
    ),
    "Extended Tridiagonal 2": chain(lambda u, v: (u * v - 1) ** 2 + 0.1 * (u + 1) * (v + 1), 1),
    "Extended Three Exponential Terms": pairs(
        lambda a, b: exp(a + 3 * b - 0.1) + exp(a - 3 * b - 0.1) + exp(-a - 0.1), 0.1
    ),
    "Extended Himmelblau": pairs(lambda a, b: (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2, 1),
    "Generalized PSC1": chain(
        lambda u, v: (u**2 + v**2 + u * v) ** 2 + sin(u) ** 2 + cos(u) ** 2, (3, 0.1)
    ),
    "Extended PSC1": pairs(
        lambda a, b: (a**2 + b**2 + a * b) ** 2 + sin(a) ** 2 + cos(b) ** 2, (3, 0.1)
    ),
    "Extended Powell": fours(
        lambda a, b, c, d: (
            (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
        ),
        (3, -1, 0, 1),
    ),
    "Extended BD1": pairs(lambda a, b: (a**2 + b**2 - 2) ** 2 + (exp(a - 1) - b) ** 2, 0.1),
    "Extended Maratos": pairs(lambda a, b: a + 100 * (a**2 + b**2 - 1) ** 2, (1.1, 0.1)),
    "Extended Cliff": pairs(
        lambda a, b: ((a - 3) / 100) ** 2 - (a - b) + exp(20 * (a - b)), (0, -1)
    ),
    "Perturbed Quadratic Diagonal": whole(
        lambda x, i: jnp.sum(x) ** 2 + jnp.sum(i / 100 * x**2), 0.5
    ),
    "Extended Wood": fours(
        lambda a, b, c, d: (
            100 * (a**2 - b) ** 2
            + (a - 1) ** 2
            + 90 * (c**2 - d) ** 2
            + (1 - c) ** 2
            + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2)
            + 19.8 * (b - 1) * (d - 1)
        ),
        (-3, -1),
    ),
    "Extended Hiebert": pairs(lambda a, b: (a - 10) ** 2 + (a * b - 50000) ** 2, 0),
    "Quadratic QF1": whole(lambda x, i: jnp.sum(i * x**2) / 2 - x[-1], 1),
    "Quadratic QF2": whole(lambda x, i: jnp.sum(i * (x**2 - 1) ** 2) / 2 - x[-1], 0.5),
    "Extended QP1": whole(
        lambda x, i: jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2, 1
    ),
    "Extended QP2": whole(
        lambda x, i: jnp.sum((x[:-1] ** 2 - sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2, 1
    ),
    "Extended EP1": pairs(
        lambda a, b: (exp(a - b) - 5) ** 2 + (a - b) ** 2 * (a - b - 11) ** 2, 1.5
    ),
    "Full Hessian FH2": whole(
        lambda x, i: (x[0] - 5) ** 2 + jnp.sum((cumsum(x)[1:] - 1) ** 2), 0.01
    ),
    "Almost Perturbed Quadratic": whole(
        lambda x, i: jnp.sum(i * x**2) + (x[0] + x[-1]) ** 2 / 100, 0.5
    ),
    "Partial Perturbed Quadratic": whole(
        lambda x, i: x[0] ** 2 + jnp.sum(i * x**2 + cumsum(x) ** 2 / 100), 0.5
    ),
    "Staircase 1": each(lambda x, i: cumsum(x) ** 2, 1),
    "Generalized Quartic": chain(lambda u, v: u**2 + (v + u**2) ** 2, 1),
    "Extended DENSCHNB": pairs(lambda a, b: (a - 2) ** 2 + (a - 2) ** 2 * b**2 + (b + 1) ** 2, 1),
    "FLETCHCR (Andrei)": chain(lambda u, v: 100 * (v - u + 1 - u**2) ** 2, 0),
    "ARWHEAD": each(lambda x, i: 3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2, 1),
    "ENGVAL1": chain(lambda u, v: (u**2 + v**2) ** 2 + 3 - 4 * u, 2),
    "LIARWHD": each(lambda x, i: 4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2, 4),
    "TRIDIA": whole(lambda x, i: (x[0] - 1) ** 2 + jnp.sum(i[1:] * (2 * x[1:] - x[:-1]) ** 2), 1),
    "POWER (Andrei)": each(lambda x, i: (i * x) ** 2, 1),
    "QUARTC (Andrei)": each(lambda x, i: (x - 1) ** 4, 2),
}


def andrei(n: int | Iterable[int] = 100, names: str | Iterable[str] | None = None) -> list[Problem]:
    """Fifty functions from Andrei's collection, from their standard starts.

    The formulas follow public codings of the collection and were not compared with the paper.
    Names that end in "(Andrei)" differ from the CUTEst problem of that name. From its standard
    start, a typical "Extended" function is many copies of a problem in two or four variables;
    `perturbed` turns it into a large problem.

    Args:
        n: The number of variables, or several. Every function accepts a multiple of 4.
        names: The functions wanted. By default all.

    Returns:
        A list of problems, in JAX's default precision.

    References:
        N. Andrei, An unconstrained optimization test functions collection, Advanced Modeling and
        Optimization 10 (2008) 147-161.
    """
    return build(FORMULAS, n, FORMULAS if names is None else names, "Andrei's set")
