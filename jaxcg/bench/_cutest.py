"""The unconstrained CUTEst problems, as coded in JAX by sif2jax."""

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
    with _as_sif2jax_expects():
        known = _load(jnp.result_type(float).name)
        if names is None:
            names = [name for name in sorted(known) if slow or name not in SLOW]
        return [_problem(known[name]) for name in select(names, known, "CUTEst")]


def _problem(source: Any) -> Problem:
    args = source.args

    def fun(x: jax.Array) -> jax.Array:
        with _as_sif2jax_expects():
            return source.objective(x, args)

    return Problem(source.name, fun, jnp.asarray(source.y0, dtype=float))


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
def _load(precision: str) -> dict[str, Any]:
    """Import sif2jax's unconstrained problems alone.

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
    module = importlib.import_module(f"{alias}.cutest._unconstrained_minimisation")
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}
