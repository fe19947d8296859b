"""The unconstrained and the bound-constrained CUTEst problems, as coded in JAX by sif2jax."""

import contextlib
import functools
import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.bench._extra import missing
from jaxcg.bench._problem import Problem, select

# Each of these takes minutes to use up a budget of 20,000 gradients.
SLOW = ("CURLY20", "GENHUMPS", "INDEFM", "INTEQNELS", "SPARSINE", "YATP1CLS", "YATP1LS")
SLOW_BOUNDED = ("CHARDIS0", "CVXBQP1")

# Where sif2jax lists each kind, as pairs of a subpackage and a name in it.
_UNCONSTRAINED = (("_unconstrained_minimisation", "unconstrained_minimisation_problems"),)
_BOUNDED = (
    ("_bounded_minimisation", "bounded_minimisation_problems"),
    ("_quadratic_problems", "bounded_quadratic_problems"),
)


def cutest(names: str | Iterable[str] | None = None, slow: bool = False) -> list[Problem]:
    """The unconstrained CUTEst problems of sif2jax, at its default sizes.

    Starts and data have JAX's default precision at the time of the call: float64 if
    `jax_enable_x64` is set, otherwise float32.

    Args:
        names: The problems wanted, slow or not. By default all, in alphabetical order.
        slow: Whether "all" is 197 problems, or the 190 without CURLY20, GENHUMPS, INDEFM,
            INTEQNELS, SPARSINE, YATP1CLS and YATP1LS.

    Returns:
        A list of problems, each with a vector for its start.
    """
    return _choose(names, left_out=() if slow else SLOW, bounded=False)


def cutest_bounded(names: str | Iterable[str] | None = None, slow: bool = False) -> list[Problem]:
    """The CUTEst problems of sif2jax whose only constraints are bounds, as for `cutest`.

    Args:
        names: The problems wanted, slow or not. By default all, in alphabetical order.
        slow: Whether "all" is 108 problems, or the 106 without CHARDIS0 and CVXBQP1.

    Returns:
        A list of problems, each with a vector for its start and a pair of vectors for its bounds.
    """
    return _choose(names, left_out=() if slow else SLOW_BOUNDED, bounded=True)


def _choose(
    names: str | Iterable[str] | None, left_out: Iterable[str], bounded: bool
) -> list[Problem]:
    with _as_sif2jax_expects():
        known = _load(_BOUNDED if bounded else _UNCONSTRAINED, jnp.result_type(float).name)
        if names is None:
            names = sorted(known.keys() - left_out)
        return [_problem(known[name], bounded) for name in select(names, known, "CUTEst")]


def _problem(source: Any, bounded: bool) -> Problem:
    args = source.args

    def fun(x: jax.Array) -> jax.Array:
        with _as_sif2jax_expects():
            return source.objective(x, args)

    # Some of the unconstrained problems have bounds too, which are infinite.
    bounds = tuple(jnp.asarray(side, dtype=float) for side in source.bounds) if bounded else None
    return Problem(source.name, fun, jnp.asarray(source.y0, dtype=float), bounds=bounds)


@contextlib.contextmanager
def _as_sif2jax_expects() -> Iterator[None]:
    """Allow implicit promotion, and requests for float64 that JAX answers with float32."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Explicitly requested dtype", UserWarning)
        yield


@functools.cache
def _load(lists: tuple[tuple[str, str], ...], precision: str) -> dict[str, Any]:
    """Import only these lists of sif2jax's problems.

    `import sif2jax` takes a minute and switches JAX to float64, both on account of its constrained
    problems. So its folder is mounted under another name, without running the two `__init__`
    files above the part that is needed; the real `sif2jax` stays importable. This relies on the
    layout of the release that the `bench` extra pins. Some problems build their data on import,
    hence one copy for each precision.
    """
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise missing("sif2jax")
    root = spec.submodule_search_locations[0]
    alias = f"_jaxcg_sif2jax_{precision}"
    for name, folder in ((alias, root), (f"{alias}.cutest", os.path.join(root, "cutest"))):
        sys.modules[name] = package = ModuleType(name)
        package.__path__ = [folder]
    # A few of its modules import the base classes by their absolute names.
    base = importlib.import_module(f"{alias}._problem")
    borrowed = {} if "sif2jax" in sys.modules else {"sif2jax": base, "sif2jax._problem": base}
    sys.modules.update(borrowed)
    try:
        modules = [importlib.import_module(f"{alias}.cutest.{package}") for package, _ in lists]
    finally:
        for name in borrowed:
            del sys.modules[name]
    found = (getattr(module, name) for module, (_, name) in zip(modules, lists, strict=True))
    return {problem.name: problem for problems in found for problem in problems}
