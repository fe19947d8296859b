"""A `State` as a file: a NumPy `.npz` archive with a manifest in JSON, and no pickle.

`_format` names the parts of a state. A part that has several arrays numbers them: `x.0`, `x.1`.
"""

import contextlib
import dataclasses
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base._checks import is_traced
from jaxcg._solver import State
from jaxcg._storage import _format, _releases
from jaxcg._storage._format import Parts

_FORMAT = "jaxcg state"
_MANIFEST = "manifest"
_DOUBLE = ("float64", "complex128")
_HOST_KINDS = "SUMm"  # Strings and times, which `x0` may hold but no device does.
_CURE = "Make `like` with solver.init, from the same options and an x0 of the same form."


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write the state of a `Solver` to a file.

    An existing file is replaced only once the new one is complete. The objective, its `args` and
    the options are not saved.

    Args:
        path: The file's name, which is used as it is. It will be in NumPy's `.npz` format.
        state: A state from a `Solver`, or a batch of them from `vmap`.
    """
    leaves = _named_leaves("state", state)
    if any(map(is_traced, leaves.values())):
        raise TypeError("save_state cannot run under jit or vmap. Return the state, then save it.")
    leaves = {name: _storable(name, leaf) for name, leaf in leaves.items()}
    manifest = {"format": _FORMAT, "version": _format.VERSION, "step_version": _format.STEP_VERSION}
    manifest |= {"leaves": _paths(state), "arrays": _types(leaves)}
    arrays: dict[str, Any] = {name: _encode(leaf) for name, leaf in leaves.items()}
    arrays[_MANIFEST] = np.array(json.dumps(manifest))
    with replacing(path) as file:
        np.savez(file, **arrays)


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote.

    With the release that wrote it, steps from it continue the solve bit for bit. A later one keeps
    the point, the counts and the curvature, but may begin the next line search afresh.

    Args:
        path: The file's name.
        like: Any state of the same solver and the same form of `x0`, such as `solver.init(x0,
            *args)` or its `jax.eval_shape`. It supplies what a file cannot hold: the classes and
            functions in `x0`, and the sharding.

    Raises:
        ValueError: If the file is not a saved state, is damaged, is of a newer format, or does
            not match `like`.
    """
    wanted, name = _named_leaves("like", like), os.fspath(path)
    manifest, arrays = _read(name)
    if manifest["leaves"] != _paths(like):
        raise ValueError(
            f"{name} holds the leaves {manifest['leaves']}, but `like` has {_paths(like)}. {_CURE}"
        )
    types = manifest["arrays"]
    if manifest["version"] < _format.VERSION:
        types, arrays = _convert(name, manifest["version"], types, arrays, like)
    _compare(name, types, _types(wanted))
    try:
        parts = _grouped({k: _decode(arrays[k], types[k], wanted.get(k)) for k in types})
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: its arrays do not match its manifest.") from error
    frame, aux = (
        jax.tree.unflatten(jax.tree.structure(tree), parts.get(part, []))
        for part, tree in (("fixed", like._frame), ("aux", like._run.iterate.aux))
    )
    run = _format.from_parts(parts | {"aux": aux}, manifest.get("step_version"))
    run = run._replace(curvature=run.curvature or like._run.curvature)  # It may have no arrays.
    return dataclasses.replace(like, _frame=frame, _run=run)


def _named_leaves(role: str, state: State) -> dict[str, Any]:
    if not isinstance(state, State):
        raise TypeError(f"{role} must be the State of a Solver, not {type(state).__name__}.")
    trees = {"fixed": state._frame, "aux": state._run.iterate.aux}
    return _numbered(
        _format.to_parts(state._run) | {k: jax.tree.leaves(v) for k, v in trees.items()}
    )


def _numbered(parts: Parts) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, part in parts.items():
        is_list = isinstance(part, list)
        arrays |= {f"{name}.{i}": a for i, a in enumerate(part)} if is_list else {name: part}
    return arrays


def _grouped(arrays: Mapping[str, Any]) -> Parts:
    """The inverse of `_numbered`."""
    parts: Parts = {}
    for name, array in arrays.items():
        stem, _, number = name.rpartition(".")
        if not number.isdigit():
            parts[name] = array
        elif number == "0":
            count = sum(other.rpartition(".")[0] == stem for other in arrays)
            parts[stem] = [arrays[f"{stem}.{index}"] for index in range(count)]
    return parts


def _convert(
    path: str, version: int, types: Mapping[str, str], arrays: Mapping[str, np.ndarray], like: State
) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The types and the arrays of a file of an earlier format, as the present one has them."""
    # The user's own arrays are passed on as they are. They may be of any type.
    aux = [name for name in types if name.removeprefix("here.").partition(".")[0] == "aux"]
    renamed = _numbered({"aux": aux}) | {name: name for name in types if name.startswith("fixed.")}
    if any(kind.startswith(_DOUBLE) for kind in types.values()) and not _has_x64():
        raise ValueError(f"{path} holds 64-bit numbers, so it needs jax_enable_x64.")
    try:
        old = {k: _decode(arrays[k], types[k], None) for k in types if k not in renamed.values()}
        parts = (
            _releases.from_file_1(old) if version == 1 else _releases.from_release_2(_grouped(old))
        )
        run = _format.from_parts(parts, step_version=None)
        leaves = _numbered(_format.to_parts(_releases.with_scales_like(run, like._run)))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its arrays do not match its manifest.") from error
    return (
        _types(leaves) | {new: types[old] for new, old in renamed.items()},
        {name: _encode(leaf) for name, leaf in leaves.items()}
        | {new: arrays[old] for new, old in renamed.items()},
    )


def _paths(state: State) -> list[str]:
    """Those of the user's leaves, which must agree between a file and the state it is read into."""
    point = state._run.iterate
    leaves = jax.tree.leaves_with_path({"x": state._frame.fill_gradient(point.x), "aux": point.aux})
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]


def _types(leaves: Mapping[str, Any]) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()}


def _compare(path: str, saved: Mapping[str, str], wanted: Mapping[str, str]) -> None:
    # The length of a long memory follows an estimate of the objective's cost, which differs between
    # releases. A solve goes on with the pairs that it has.
    is_long = f"{_format.GAMMAS}.0" in wanted and _format.PAIRS[-1] in saved
    free = (*_format.PAIRS, _format.GAMMAS) if is_long else ()
    for name in filter(_format.is_durable, {**wanted, **saved}):
        there, here = saved.get(name, "absent"), wanted.get(name, "absent")
        if there != here and not name.startswith(free):
            narrow = there.startswith(_DOUBLE) and here != "absent"
            hint = " It also needs jax_enable_x64." if narrow and not _has_x64() else ""
            raise ValueError(f"{name} is {there} in {path}, but {here} in `like`. {_CURE}{hint}")


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _read(path: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if archive.zip is None or archive.zip.testzip() is not None:
                    raise ValueError("A checksum is wrong.")
                manifest = json.loads(str(archive[_MANIFEST]))
                if manifest["format"] != _FORMAT or manifest["version"] < 1:
                    raise ValueError("The manifest is another program's.")
                if manifest["version"] <= _format.VERSION:
                    manifest["leaves"] = list(manifest["leaves"])
                    manifest["arrays"] = {k: str(kind) for k, kind in manifest["arrays"].items()}
                    return manifest, {name: archive[name] for name in manifest["arrays"]}
        # What a damaged header raises depends on the field, from a bad seek to an unknown cipher.
        except Exception as error:
            raise ValueError(f"{path} was not written by save_state, or is damaged.") from error
    raise ValueError(
        f"{path} is in format {manifest['version']}, but this jaxcg reads only up to format "
        f"{_format.VERSION}. Upgrade jaxcg."
    )


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _storable(name: str, leaf: Any) -> Any:
    """The leaf in this machine's byte order, if it is an array that a file can give back."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.hasobject or array.dtype.names:
        raise TypeError(
            f"save_state stores only plain arrays, but {name} is {leaf!r:.200}. Pass a state from "
            "init, step or run, whose x0 has no array of objects or records."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _is_extension(dtype: np.dtype) -> bool:
    """Whether NumPy's files lack this type. `isbuiltin` cannot tell once a type was unpickled."""
    return dtype.type.__module__ != "numpy"


def _encode(leaf: Any) -> np.ndarray:
    """The leaf in a type that NumPy can store: bfloat16 and its kind become their bits."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.view(f"u{array.itemsize}") if _is_extension(array.dtype) else array


def _decode(array: np.ndarray, kind: str, like: Any) -> Any:
    """An array from a file, given its entry in the manifest, such as `bfloat16[3]`.

    It is placed like the leaf `like`, if there is one.
    """
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    leaf: Any
    if like is not None and _is_key(like):
        leaf = jax.random.wrap_key_data(jnp.asarray(array), dtype=like.dtype)
    else:
        dtype = jnp.dtype(kind.rpartition("[")[0])
        # Release 1.2.0 also stored the bits of any array that had been through a pickle.
        is_bits = array.dtype.kind == "u" and array.itemsize == dtype.itemsize
        leaf = array.view(dtype) if is_bits else array
    if (found := f"{leaf.dtype}{list(leaf.shape)}") != kind:
        raise ValueError(f"Expected {kind}, found {found}.")
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in _HOST_KINDS:
        return leaf
    # An array that was never placed must stay free to follow the others.
    placed = getattr(like, "committed", True)
    return jax.device_put(leaf, getattr(like, "sharding", None) if placed else None)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` once it is complete."""
    partial = f"{os.fspath(path)}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if error.filename != partial:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if os.path.exists(partial):
            os.remove(partial)
