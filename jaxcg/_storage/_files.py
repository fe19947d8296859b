"""A `State` as a file: a NumPy `.npz` archive with a manifest in JSON, and no pickle.

The arrays have names of the format's own, which `_NAMES` maps to the parts of the state. A change
to a name, or to the fields of a part, needs a new `_VERSION` and a conversion for older files.
"""

import dataclasses
import json
import operator
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base._checks import is_traced
from jaxcg._base._files import replacing
from jaxcg._core._state import IterationState
from jaxcg._direction import _lbfgs, _scaled
from jaxcg._solver import State
from jaxcg._storage import _release_1

_FORMAT = "jaxcg state"
_VERSION = 2
_MANIFEST = "manifest"
_DOUBLE = ("float64", "complex128")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)
_CURE = "Make `like` with solver.init, from the same options and an x0 of the same form."

# Each name stands for the arrays of one part, which are numbered in order: `x.0`, `x.1` and so on.
_NAMES = {
    "x": "iterate.x",
    "value": "iterate.value",
    "gradient": "iterate.grad",
    "aux": "iterate.aux",
    "gradient_norm": "iterate.grad_norm",
    "x_norm": "iterate.x_norm",
    "unprojected_gradient": "iterate.unprojected",
    "direction": "direction",
    "line_search": "search_memory",
    "start": "start",
    "progress": "progress",
    "stationarity": "test_memory",
    "best": "best",
    **{name: name for name in ("phase", "paused", "status", "nit", "nfev", "njev", "history")},
}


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
    with replacing(path) as file:
        np.savez(file, **arrays)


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
    wanted = _describe(like, leaves)
    if manifest["leaves"] != wanted["leaves"]:
        raise ValueError(
            f"{name} holds the leaves {manifest['leaves']}, but `like` has {wanted['leaves']}. "
            + _CURE
        )
    if manifest["version"] == 1:
        manifest["arrays"], arrays = _from_version_1(name, manifest["arrays"], arrays, like)
    like = _with_saved_memory(like, arrays)
    leaves = _named_leaves("like", like)
    wanted = _describe(like, leaves)
    _compare(name, manifest["arrays"], wanted["arrays"])
    try:
        loaded = [_decode(arrays[key], leaf) for key, leaf in leaves.items()]
    except _DAMAGE as error:
        raise ValueError(f"{name} is damaged: its arrays do not match its manifest.") from error
    return jax.tree.unflatten(jax.tree.structure(like), loaded)


def _with_saved_memory(like: State, arrays: Mapping[str, np.ndarray]) -> State:
    """`like`, with the number of pairs that the file has, if `"auto"` has chosen a long memory.

    That choice follows an estimate of the objective's cost, which differs between releases.
    """
    direction = like._run.direction
    if not (pairs := _lbfgs.long_memory_of(direction.state)):
        return like
    names = iter(_numbered("direction", direction))
    named = jax.tree.map(lambda _: next(names), direction).state
    saved = arrays.get(named.history.diagonal)
    if saved is None or saved.ndim != direction.slope.ndim + 1:
        return like

    def resize(leaf: Any, axes: int = 1) -> Any:
        shape, at = leaf.shape, direction.slope.ndim
        shape = (*shape[:at], *saved.shape[-1:] * axes, *shape[at + axes :])
        sharding = getattr(leaf, "sharding", None) if getattr(leaf, "committed", True) else None
        return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=sharding)

    history, gammas = direction.state.history, direction.state.gammas
    if saved.shape[-1] != pairs:
        resized = jax.tree.map(resize, history._replace(count=None))
        history = resized._replace(inverse=resize(history.inverse, 2), count=history.count)
    state = direction.state._replace(
        history=history, gammas=gammas if named.gammas[0] in arrays else None
    )
    return dataclasses.replace(
        like, _run=like._run._replace(direction=direction._replace(state=state))
    )


def _named_leaves(role: str, state: State) -> dict[str, Any]:
    """The leaves in their order, under their names in a file."""
    if not isinstance(state, State):
        raise TypeError(f"{role} must be the State of a Solver, not {type(state).__name__}.")
    return _numbered("fixed", state._frame) | _named_parts(state._run)


def _named_parts(run: IterationState) -> dict[str, Any]:
    parts = (_numbered(name, operator.attrgetter(place)(run)) for name, place in _NAMES.items())
    return {name: leaf for part in parts for name, leaf in part.items()}


def _numbered(name: str, tree: Any) -> dict[str, Any]:
    if hasattr(tree, "dtype"):
        return {name: tree}
    return {f"{name}.{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def _from_version_1(
    path: str, types: Mapping[str, str], arrays: Mapping[str, np.ndarray], like: State
) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The types and the arrays of a file of version 1, as the present version has them."""
    # The user's own arrays are passed on as they are. They may be of any type.
    renamed = {name: name for name in types if name.startswith("fixed.")}
    aux = [name for name in types if name.startswith("here.aux.")]
    renamed |= dict(zip(_numbered("aux", like._run.iterate.aux), aux, strict=False))
    if any(kind.startswith(_DOUBLE) for kind in types.values()) and not _has_x64():
        raise ValueError(f"{path} holds 64-bit numbers, so it needs jax_enable_x64.")
    try:
        solver = [name for name in types if name not in renamed.values()]
        run = _release_1.from_arrays({name: _as_type(arrays[name], types[name]) for name in solver})
    except (*_DAMAGE, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its arrays do not match its manifest.") from error
    if isinstance(like._run.direction.state, _scaled.ScaledState):
        run = run._replace(direction=_scaled.with_scales(run.direction))
    leaves = _named_parts(run)
    return (
        _types(leaves) | {new: types[old] for new, old in renamed.items()},
        {name: _encode(leaf) for name, leaf in leaves.items()}
        | {new: arrays[old] for new, old in renamed.items()},
    )


def _as_type(array: np.ndarray, kind: str) -> jax.Array:
    """An array from a file, given its entry in the manifest, such as `bfloat16[3]`."""
    dtype, array = jnp.dtype(kind.partition("[")[0]), array.astype(array.dtype.newbyteorder("="))
    return jnp.asarray(array if dtype.isbuiltin == 1 else array.view(dtype))


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _describe(state: State, leaves: Mapping[str, Any]) -> dict[str, Any]:
    """What must agree between a file and the state that it is loaded into."""
    point = state._run.iterate
    trees = {"x": state._frame.fill_gradient(point.x), "aux": point.aux}
    paths = [_name(path) for path, _ in jax.tree.leaves_with_path(trees)]
    return {"leaves": paths, "arrays": _types(leaves)}


def _types(leaves: Mapping[str, Any]) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()}


def _compare(path: str, saved: Mapping[str, str], wanted: Mapping[str, str]) -> None:
    for name in {**wanted, **saved}:
        there, here = saved.get(name, "absent"), wanted.get(name, "absent")
        if there != here:
            narrow = there.startswith(_DOUBLE) and here != "absent"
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
                    return {
                        part: manifest[part] for part in ("version", "leaves", "arrays")
                    }, arrays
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
