"""Chunks of a batch on every core of a CPU.

XLA runs a loop over small problems on one core, and JAX has one CPU device unless it is told
otherwise before it starts. But a compiled program releases the interpreter's lock, so threads can
each run it on a chunk of the batch.
"""

import concurrent.futures
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1  # Not every system wakes a waiting thread for Ctrl-C.


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Caller:
    """The thread that has started the work, as the workers see it."""

    def __init__(self) -> None:
        self.stop = threading.Event()  # Set after an error or Ctrl-C. The workers must heed it.
        self._thread = threading.current_thread()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def call(self, function: Callable[[], T]) -> T:
        """`function()` on that thread, which alone sees the settings that the user has made."""
        if threading.current_thread() is self._thread:
            return function()
        answer: concurrent.futures.Future[T] = concurrent.futures.Future()
        self._requests.put(lambda: answer.set_result(function()))
        while concurrent.futures.wait([answer], _POLL_SECONDS).not_done:
            if self.stop.is_set():
                raise concurrent.futures.CancelledError
        return answer.result()

    def wake(self, _: Any) -> None:
        self._requests.put(lambda: None)

    def serve(self) -> None:
        """Wait a moment for one request, and carry it out."""
        try:
            request = self._requests.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return
        request()


def run(work: Callable[[int, Caller], T], offsets: Sequence[int], threads: int) -> list[T]:
    """`work(offset, caller)` for each offset."""
    caller = Caller()
    if min(threads, len(offsets)) == 1:
        return [work(offset, caller) for offset in offsets]
    pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxcg")
    try:
        pending = set(futures := [pool.submit(work, offset, caller) for offset in offsets])
        for future in futures:
            future.add_done_callback(caller.wake)
        while pending:
            caller.serve()
            done, pending = concurrent.futures.wait(pending, timeout=0)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        caller.stop.set()
        pool.shutdown(cancel_futures=True)
