"""Compiling for an H100 that is not there, and counting what the program would do on it.

This needs JAX's CUDA plugin, which `make test-h100` installs, but neither a card nor a driver.
"""

import collections
import functools
import importlib.util
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# What the compiler asks of an H100 SXM with 80 GB.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85_049_802_752,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
}
_SOFTWARE = (
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 22 patch: 0 } runtime_version { major: 13 minor: 0 }"
)
_KERNELS = ("fusion", "custom-call", "copy", "sort")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]*)\(")


def is_available() -> bool:
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@functools.cache
def device() -> Any:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    description = f"gpu_device_info {{ {card} }} {_SOFTWARE}"
    topology = topologies.get_topology_desc(
        "h100", "cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def compile_for_card(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function compiled for arguments of these shapes and types, on a mesh of the one card."""
    mesh = jax.sharding.Mesh([device()], ("card",))
    on_card = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card) for a in arguments]
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


class Loop(NamedTuple):
    """One trip of a loop whose length is not known ahead, so that the host waits for the card.

    Attributes:
        kernels: Those that a trip launches, outside the loops and branches that wait.
        rounds: The length of its longest inner loop that does not wait, or else 1.
        branches: Its conditionals. Each makes the host wait too.
        loops: Its inner loops that wait.
        width: The most common length of the first axis of the arrays that it carries.
    """

    kernels: int
    rounds: int
    branches: int
    loops: list["Loop"]
    width: int

    def nested(self) -> list["Loop"]:
        """All waiting loops within this one, each before those within it."""
        return [loop for inner in self.loops for loop in (inner, *inner.nested())]


def outline(compiled: Any) -> Loop:
    """The whole program, as if it were a loop of one trip."""
    parts = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S)
    computations = {name: body.splitlines() for _, name, body in parts}

    def read(names: list[str], width: int = 0) -> Loop:
        kernels, rounds, branches, loops = 0, 1, 0, []
        for line in (line for name in names for line in computations[name]):
            kind = found[1] if (found := _INSTRUCTION.match(line)) else None
            kernels, branches = kernels + (kind in _KERNELS), branches + (kind == "conditional")
            if kind not in ("while", "call"):
                continue
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if kind == "while" and not known:
                loops.append(read(re.findall(r"(?:condition|body)=(%[\w.-]+)", line), _width(line)))
                continue
            inner = read(re.findall(r"(?:body|to_apply)=(%[\w.-]+)", line))
            trips = int(known[1]) if known else 1
            kernels, branches = kernels + trips * inner.kernels, branches + trips * inner.branches
            rounds, loops = max(rounds, trips * inner.rounds), loops + inner.loops
        return Loop(kernels, rounds, branches, loops, width)

    return read([name for entry, name, _ in parts if entry])


def _width(line: str) -> int:
    lengths = re.findall(r"\[(\d+)", line.partition(" while(")[0]) or ["1"]
    return int(collections.Counter(lengths).most_common(1)[0][0])
