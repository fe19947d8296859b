"""A `State` as a file: a NumPy `.npz` archive with a manifest in JSON, and no pickle.

Arrays are named after the fields of `Run`. So a change to those fields is a change of format: it
needs a new `_VERSION`, and a conversion in `load_state` that keeps older files loading.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base._checks import is_traced
from jaxcg._solver import State

_FORMAT = "jaxcg state"
_VERSION = 1
_MANIFEST = "manifest"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)
_CURE = "Make `like` with solver.init, from the same options and an x0 of the same form."


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write the state of a `Solver` to a file.

    An existing file is replaced only once the new one is complete. The objective, its `args` and
    the options are not saved.

    Args:
        path: The file's name, which is used as it is. It will be in NumPy's `.npz` format.
        state: A state from `Solver.init` or `Solver.step`, or a batch of them from `vmap`.
    """
    leaves = _named_leaves("state", state)
    if any(map(is_traced, leaves.values())):
        raise TypeError("save_state cannot run under jit or vmap. Return the state, then save it.")
    manifest = {"format": _FORMAT, "version": _VERSION, **_describe(state, leaves)}
    arrays: dict[str, Any] = {name: _encode(leaf) for name, leaf in leaves.items()}
    arrays[_MANIFEST] = np.array(json.dumps(manifest))
    partial = f"{os.fspath(path)}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote. Steps from it continue the solve bit for bit.

    Args:
        path: The file's name.
        like: Any state of the same solver and the same form of `x0`, such as `solver.init(x0,
            *args)` or its `jax.eval_shape`. It supplies what a file cannot hold: the classes and
            functions in `x0`, and the sharding.

    Raises:
        ValueError: If the file is not a saved state, is of a newer format, or does not match
            `like`.
    """
    leaves, name = _named_leaves("like", like), os.fspath(path)
    manifest, arrays = _read(name)
    _compare(name, manifest, _describe(like, leaves))
    try:
        loaded = [_decode(arrays[key], leaf) for key, leaf in leaves.items()]
    except _DAMAGE as error:
        raise ValueError(f"{name} is damaged: its arrays do not match its manifest.") from error
    return jax.tree.unflatten(jax.tree.structure(like), loaded)


def _named_leaves(role: str, state: State) -> dict[str, Any]:
    """The leaves in their order, under names such as `here.x.0`."""
    if not isinstance(state, State):
        raise TypeError(f"{role} must be the State of a Solver, not {type(state).__name__}.")
    # The user's own keys could be any text, so the leaves of `aux` are numbered.
    here = state._run.here._replace(aux=jax.tree.leaves(state._run.here.aux))
    run = jax.tree.leaves_with_path(state._run._replace(here=here))
    fixed = {f"fixed.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state._frame))}
    return fixed | {_name(path): leaf for path, leaf in run}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _describe(state: State, leaves: Mapping[str, Any]) -> dict[str, Any]:
    """What must agree between a file and the state that it is loaded into."""
    here = state._run.here
    trees = {"x": state._frame.fill_gradient(here.x), "aux": here.aux}
    return {
        "leaves": [_name(path) for path, _ in jax.tree.leaves_with_path(trees)],
        "arrays": {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()},
    }


def _compare(path: str, saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    if saved["leaves"] != wanted["leaves"]:
        raise ValueError(
            f"{path} holds the leaves {saved['leaves']}, but `like` has {wanted['leaves']}. {_CURE}"
        )
    for name in wanted["arrays"] | saved["arrays"]:
        there, here = (side["arrays"].get(name, "absent") for side in (saved, wanted))
        if there != here:
            narrow = there.startswith(("float64", "complex128")) and here != "absent"
            hint = " It also needs jax_enable_x64." if narrow and not _has_x64() else ""
            raise ValueError(f"{name} is {there} in {path}, but {here} in `like`. {_CURE}{hint}")


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _read(path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                manifest = json.loads(str(archive[_MANIFEST]))
                if manifest["format"] != _FORMAT:
                    raise KeyError(_FORMAT)
                if manifest["version"] <= _VERSION:
                    arrays = {name: archive[name] for name in manifest["arrays"]}
                    return {part: manifest[part] for part in ("leaves", "arrays")}, arrays
        except _DAMAGE as error:
            raise ValueError(f"{path} was not written by save_state, or is damaged.") from error
    raise ValueError(
        f"{path} is in format {manifest['version']}, but this jaxcg reads only up to format "
        f"{_VERSION}. Upgrade jaxcg."
    )


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _encode(leaf: Any) -> np.ndarray:
    """The leaf in a type that NumPy can store: bfloat16 and its kind become their bits."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def _decode(array: np.ndarray, like: Any) -> jax.Array:
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    leaf: Any
    if _is_key(like):
        leaf = jax.random.wrap_key_data(jnp.asarray(array), dtype=like.dtype)
    else:
        leaf = array if like.dtype.isbuiltin == 1 else array.view(like.dtype)
    if (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
        raise ValueError(f"Expected {like.dtype}{like.shape}, found {leaf.dtype}{leaf.shape}.")
    # An array that was never placed must stay free to follow the others.
    placed = getattr(like, "committed", True)
    return jax.device_put(leaf, getattr(like, "sharding", None) if placed else None)
