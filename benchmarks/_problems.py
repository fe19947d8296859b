"""The problem sets of the comparison."""

import importlib.util
import pathlib
import sys
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks._coupled import coupled
from jaxcg.bench import Problem, cutest, cutest_bounded

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"
QUICK_STRIDE = 19  # Ten of the 190 problems; odd, so that both halves take part.


def examples(folder: pathlib.Path = EXAMPLES) -> dict[Problem, float | None]:
    """Each example that defines `problem()`, in float64, with its `GTOL` if it has one."""
    found = {}
    for path in sorted(folder.glob("*.py")):
        if "\ndef problem(" not in path.read_text():
            continue
        spec = importlib.util.spec_from_file_location(f"_example_{path.stem}", path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        fun, x0, args = module.problem()
        x0, args = jax.tree.map(_widen, (x0, tuple(args)))
        found[Problem(path.stem, fun, x0, args)] = getattr(module, "GTOL", None)
    return found


def _widen(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.float64) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


# Each gives its problems, with their own `gtol` or `None`.
SETS = {
    "cutest": lambda: dict.fromkeys(cutest()),
    "bounded": lambda: dict.fromkeys(cutest_bounded()),
    "coupled": lambda: dict.fromkeys(coupled()),
    "examples": examples,
}
