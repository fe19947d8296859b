"""Compile time, warm time and memory, measured the same way in every benchmark."""

import math
import pathlib
import platform
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

MAX_REPEATS = 30


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `run`, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def compile_cold(function: Callable, *args: Any) -> tuple[Any, float]:
    """The executable, and the seconds to trace, lower and compile it with every cache empty.

    Otherwise the second solver to meet a problem would reuse traces that the first paid for.
    """
    jax.config.update("jax_enable_compilation_cache", False)
    jax.clear_caches()
    return timed(lambda: jax.jit(function).lower(*args).compile())


def warm_seconds(run: Callable[[], Any], first: float, budget: float) -> float:
    """The least time of a run that took `first` seconds, repeated until `budget` is spent."""
    times = [first]
    while sum(times) < budget and len(times) < MAX_REPEATS:
        times.append(timed(run)[1])
    return min(times)


class Timing(NamedTuple):
    """What a run returned, and the seconds of its first call and of its fastest."""

    result: Any
    first: float
    least: float


def in_turns(
    runs: Mapping[str, Callable[[], Any]], rounds: int, budget: float = math.inf
) -> dict[str, Timing]:
    """Time each run in each round. They take turns, so that drift touches them all alike.

    A run leaves the rounds once its times add up to `budget` seconds.
    """
    results: dict[str, Any] = {}
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(times[name]) < budget:
                results[name], seconds = timed(run)
                times[name].append(seconds)
    return {name: Timing(results[name], times[name][0], min(times[name])) for name in runs}


def memory_bytes(executable: Any) -> int:
    """What XLA reserves for one call: arguments, results and temporaries."""
    sizes = executable.memory_analysis()
    shared = sizes.alias_size_in_bytes
    return (
        sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    ) - shared


def platform_line() -> str:
    """The software and processor that the figures belong to."""
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = f"{len(models)} cores of {models[0]}" if models else platform.machine()
    return (
        f"JAX {jax.__version__} ({jax.default_backend()}), "
        f"Python {platform.python_version()}, {processor}."
    )
