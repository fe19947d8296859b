"""The examples that use the optax stages."""

import jax
import pytest

import jaxcg
from examples import optax_chain
from tests._libraries import import_nnx


def test_the_chain_recovers_the_curve():
    assert {k: float(v) for k, v in optax_chain.main().items()} == pytest.approx(optax_chain.TRUTH)


def test_cg_finishes_what_adam_began(capsys):
    import_nnx()
    from examples import pinn

    with jax.numpy_dtype_promotion("standard"):  # For Adam.
        rows = pinn.main(adam_steps=100, steps=300, finishers={"cg": jaxcg.cg()})
    (adam_loss, *_), (loss, error, values, gradients, _) = rows.values()
    assert loss < adam_loss / 100
    assert error < 1e-3
    assert 300 < gradients <= values
    assert "Adam alone" in capsys.readouterr().out
