"""Which device a solve runs on, and how much memory it may take there."""

import contextlib
import functools
import os
import pathlib
import sys
from typing import Any

import jax

from jaxcg._base._checks import is_traced

_SHARE = 4  # The solver takes one part in this many, and leaves the rest to the user's own arrays.
_UNKNOWN_MEMORY = 2**34  # Bytes, for a device that does not tell.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default() -> Any:
    """The device on which JAX now puts new arrays."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@functools.cache
def host() -> Any:
    """The CPU, or `None` if JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def holding(tree: Any) -> set[Any]:
    """This process's devices that the tree's arrays are committed to, or else the default one."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    placed = (array.sharding.addressable_devices for array in arrays if array.committed)
    return set().union(*placed) or {default()}


def likely(tree: Any) -> Any:
    """The device that a solve with these inputs will run on, as far as they show it.

    It is `None` for an accelerator that is known only from the mesh in a traced array's type.
    """
    device = next(iter(holding(tree)))
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree) if is_traced(a))
    kind = next((m.abstract_device.device_kind for m in meshes if m.abstract_device), None)
    if kind is None or kind == device.device_kind:
        return device
    return host() if kind == "cpu" else None


def is_cpu(device: Any) -> bool:
    return device is not None and device.platform == "cpu"


def accelerator() -> Any:
    """One of this process's accelerators, or `None`."""
    return next((d for d in (default(), jax.local_devices()[0]) if d.platform != "cpu"), None)


def budget(device: Any) -> int:
    """The bytes that the solver may take on the device. `None` is an accelerator of any size."""
    return (reported_memory(device) or _UNKNOWN_MEMORY) // _SHARE


def reported_memory(device: Any) -> int | None:
    """The bytes that this process may have on the device; `None` if it does not tell."""
    if is_cpu(device):
        return host_memory()
    try:
        return device.memory_stats()["bytes_limit"]
    except (AttributeError, KeyError, RuntimeError, TypeError):  # It may exist only to compile for.
        return None


def host_memory() -> int:
    """The least of the machine's memory, its container's limit and the limits on this process."""
    if sys.platform == "win32":
        return _UNKNOWN_MEMORY
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_machine_memory(), *(limit for limit in limits if limit > 0)])


@functools.cache
def _machine_memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # Without a limit, the file says "max".
            limits.append(int(pathlib.Path(path).read_text("ascii")))
    return min(limits)
