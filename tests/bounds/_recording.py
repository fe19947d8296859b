"""An objective that notes every point at which it is evaluated."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree


class Recorder:
    def __init__(self, fun):
        self._fun, self._points = fun, []

    def __call__(self, x, *args):
        jax.debug.callback(self._note, jax.lax.stop_gradient(ravel_pytree(x)[0]))
        return self._fun(x, *args)

    def _note(self, x):
        self._points.append(np.array(x, np.float64))

    def take(self):
        """The points since the last call of this."""
        jax.effects_barrier()
        points, self._points = np.array(self._points), []
        assert len(points)
        return points


def assert_within(points, lower, upper):
    points = np.asarray(points, np.float64)
    assert (points >= np.asarray(lower)).all() and (points <= np.asarray(upper)).all()
