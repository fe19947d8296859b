"""The conjugate-gradient methods.

Each function here returns a `Method` to pass as `method=`; its name does the same with the default
constants. A method of your own is a function from `Products` to β, or to the `(a, b, c)` of a
direction `a g + b d + c y`.
"""

from collections.abc import Callable as _Callable
from typing import Any as _Any

from jaxcg._base import _checks
from jaxcg.methods._benrabia import gdshs, gshs, memoryless_bfgs, shs
from jaxcg.methods._classical import cd, dai_liao, dy, fr, hs, ls, prp, prp_plus
from jaxcg.methods._hager_zhang import adaptive_dai_kou, adaptive_hager_zhang, dai_kou, hager_zhang
from jaxcg.methods._li_zhao import prp_wyl, wyl
from jaxcg.methods._method import Method, Products
from jaxcg.methods._sharee_khatab import hs_cd

__all__ = [
    "NAMES",
    "Method",
    "Products",
    "adaptive_dai_kou",
    "adaptive_hager_zhang",
    "cd",
    "dai_kou",
    "dai_liao",
    "dy",
    "fr",
    "gdshs",
    "get",
    "gshs",
    "hager_zhang",
    "hs",
    "hs_cd",
    "ls",
    "memoryless_bfgs",
    "prp",
    "prp_plus",
    "prp_wyl",
    "shs",
    "wyl",
]

_FACTORIES: tuple[_Callable[[], Method], ...] = (
    *(fr, prp, prp_plus, hs, cd, ls, dy, dai_liao, wyl, prp_wyl, hs_cd),
    *(hager_zhang, adaptive_hager_zhang, dai_kou, adaptive_dai_kou),
    *(shs, memoryless_bfgs, gshs, gdshs),
)
_BY_NAME = {method.name: method for method in (factory() for factory in _FACTORIES)}
_ALIASES = {
    "cg": "prp+",  # What SciPy means by it.
    "prp-plus": "prp+",
    "pr": "prp",
    "pr+": "prp+",
    "hz": "hager-zhang",
    "dk": "dai-kou",
    "dl": "dai-liao",
    "ahz": "adaptive-hager-zhang",
    "adk": "adaptive-dai-kou",
    "conjugate-descent": "cd",
    "wei-yao-liu": "wyl",
    "polak-ribiere+": "prp+",
    "polak-ribiere-polyak": "prp",
    "fletcher-reeves": "fr",
    "polak-ribiere": "prp",
    "hestenes-stiefel": "hs",
    "liu-storey": "ls",
    "dai-yuan": "dy",
}
# These name the limited-memory direction, which is no formula in the inner products.
_LBFGS = ("lbfgs", "l-bfgs", "l-bfgs-b", "lbfgsb", "lbfgs-b")

NAMES: tuple[str, ...] = tuple(_BY_NAME)
"""The names of the built-in methods."""


def get(method: str | Method | _Callable[..., _Any]) -> Method:
    """The `Method` for a name, or for a rule of your own. Case is ignored, and `_` equals `-`."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        name = _checks.spelling(method)
        if name == "auto":
            raise ValueError('"auto" is no one formula: it is chosen for each problem.')
        if name in _LBFGS:
            raise ValueError(f"{method!r} is no formula for β. Pass the name itself as method=.")
        if (name := _ALIASES.get(name, name)) not in _BY_NAME:
            raise _checks.unknown("method", method, ("auto", "lbfgs", *NAMES))
        return _BY_NAME[name]
    if any(method is factory for factory in _FACTORIES):
        return method()
    if callable(method):
        return Method(getattr(method, "__name__", type(method).__name__), method)
    raise TypeError(
        "method must be a name, an object from jaxcg.methods or a function of the inner products, "
        f"not {method!r}."
    )
