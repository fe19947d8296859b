"""Calls to the host from inside the loop: the user's callback and the progress line."""

import dataclasses
import sys
import time
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base._result import Result, Status

_REDRAW_SECONDS = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """The user's function, compared by identity: two equal loggers are still two loggers."""

    function: Callable[[Result], Any]

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and self._identity() == other._identity()

    def _identity(self) -> Any:
        # Each lookup of a method makes a new object, but those compare by their owner's identity.
        is_method = isinstance(self.function, (types.MethodType, types.BuiltinMethodType))
        return self.function if is_method else id(self.function)


def ask(callback: Callable[[Any], Any], payload: Any, moved: Array) -> Array:
    """Whether `callback(payload)`, given NumPy arrays after a step, wants the solve to stop."""

    def on_host(payload: Any, moved: Any) -> np.ndarray:
        if not moved:  # Under `vmap` the call is made for every member, moving or not.
            return np.asarray(False)
        try:
            answer = callback(jax.tree.map(np.array, payload))  # Copies, which it may keep.
        except StopIteration:
            answer = True
        # Only a plain truth value counts, so that a logger that returns something stops nothing.
        return np.asarray(getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer))

    # The loop depends on the answer, so the call is neither dropped nor reordered; and unlike
    # `io_callback`, this kind is allowed in a loop under `vmap`.
    shape = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(on_host, shape, payload, moved, vmap_method="sequential")


class ProgressLine:
    """One line on standard error, redrawn as a solve goes."""

    def __init__(self) -> None:
        self._drawn = -np.inf

    def draw(self, result: Result, grad_norm: Array) -> None:
        """Show the result so far, from outside the compiled loop."""
        figures = (result.nit, result.nfev, result.fun, grad_norm)
        if int(result.status) == Status.RUNNING:
            self._redraw(figures)
        else:
            self._finish(figures, result.status, done=True)

    def update(self, result: Result, grad_norm: Array, moved: Array) -> Array:
        """The same from inside the loop. The answer is always false."""
        return ask(self._redraw, (result.nit, result.nfev, result.fun, grad_norm), moved)

    def close(self, result: Result, grad_norm: Array, done: Array) -> None:
        """End the line from inside a compiled program, if the solve is done."""
        figures = (result.nit, result.nfev, result.fun, grad_norm)
        jax.debug.callback(self._finish, figures, result.status, done)

    def _redraw(self, figures: Any) -> None:
        if time.monotonic() - self._drawn >= _REDRAW_SECONDS:
            self._drawn = time.monotonic()
            _write(figures, "")

    def _finish(self, figures: Any, status: Any, done: Any) -> None:
        if done:
            self._drawn = -np.inf
            _write(figures, f"  {Status(int(status)).name}\n")


def _write(figures: Any, ending: str) -> None:
    nit, nfev, value, grad_norm = (np.asarray(figure).item() for figure in figures)
    line = f"iteration {nit:<6} evaluations {nfev:<6} f {value:< 16.8e} |g| {grad_norm:.2e}"
    print(f"\r{line}{ending}", end="", file=sys.stderr, flush=True)
