"""Chunks of a batch on every core of a CPU.

XLA runs a loop over small problems on one core, and JAX has one CPU device unless it is told
otherwise before it starts. But a compiled program releases the interpreter's lock, so threads can
each run it on a chunk of the batch.
"""

import concurrent.futures
import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1  # Not every system wakes a waiting thread for Ctrl-C.


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(work: Callable[[int, threading.Event], T], offsets: Sequence[int], threads: int) -> list[T]:
    """`work(offset, stop)` for each offset. After an error or Ctrl-C it must heed `stop`."""
    stop = threading.Event()
    if min(threads, len(offsets)) == 1:
        return [work(offset, stop) for offset in offsets]
    pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxcg")
    try:
        pending = set(futures := [pool.submit(work, offset, stop) for offset in offsets])
        while pending:
            done, pending = concurrent.futures.wait(pending, _POLL_SECONDS, "FIRST_EXCEPTION")
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
