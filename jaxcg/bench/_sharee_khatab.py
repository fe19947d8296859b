"""The seven functions on which Sharee and Khatab test their hybrid."""

from collections.abc import Iterable

import jax.numpy as jnp

from jaxcg.bench import _andrei
from jaxcg.bench._formulas import Formula, after, before, build, each, fours
from jaxcg.bench._problem import Problem


def _miele(exponent: int) -> Formula:
    return fours(
        lambda a, b, c, d: (
            (jnp.exp(a) - b) ** exponent
            + 100 * (b - c) ** 6
            + jnp.tan(c - d) ** 4
            + a**8
            + (d - 1) ** 2
        ),
        (1, 2, 2, 2),
    )


_SEVEN = {
    "Powell": _andrei.FORMULAS["Extended Powell"],
    "Wood": _andrei.FORMULAS["Extended Wood"],
    "Cubic": _andrei.FORMULAS["Extended White-Holst"],
    "Rosen": _andrei.FORMULAS["Extended Rosenbrock"],
    "Miele 2": _miele(2),
    "Non-Diagonal": each(lambda x, i: 100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2, -1),
    "Wolfe": each(lambda x, i: (before(x) - x * (3 - x / 2) + 2 * after(x) - 1) ** 2, -1),
}
_FORMULAS = _SEVEN | {"Miele 4": _miele(4)}


def sharee_khatab(
    n: int | Iterable[int] = (4, 100, 500, 1000, 3000, 5000),
    names: str | Iterable[str] | None = None,
) -> list[Problem]:
    """Sharee and Khatab's seven functions; by default the 42 cases of their table.

    The paper gives only names. Powell, Wood, Cubic and Rosen have their usual forms. Those of
    Miele, Non-Diagonal and Wolfe are recalled and unconfirmed. Miele circulates with the exponent
    2 or 4 on its first term: "Miele 2" is among the seven, and "Miele 4" can be named.

    Args:
        n: The number of variables, or several. Every function accepts a multiple of 4.
        names: The functions wanted. By default the seven.

    Returns:
        A list of problems, in JAX's default precision. Every minimum is 0.
    """
    return build(_FORMULAS, n, _SEVEN if names is None else names, "Sharee and Khatab's set")
