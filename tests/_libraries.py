"""Libraries that tests use, and that may lag behind the newest JAX."""

import pytest


def import_nnx():
    """Flax's NNX, or else a skip. It reads JAX's private names, so a new JAX can break it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
