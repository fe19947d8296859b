"""The condensate and the inversion, on small grids."""

import numpy as np
import pytest

from examples import condensate, inversion
from jaxcg import Status


def test_a_vortex_in_the_trap_has_the_energy_of_the_closed_form():
    """`(x + iy) exp(−r²/2)` has two quanta, one unit of angular momentum, and `∫|ψ|⁴ = 1/4π`."""
    x, y, _, _ = condensate.grid(48)
    psi = (x + 1j * y) * np.exp(-(x**2 + y**2) / 2)
    expected = 2 - 0.6 + condensate.REPULSION / (8 * np.pi)
    assert float(condensate.energy(psi / np.linalg.norm(psi), 0.6)) == pytest.approx(expected)


def test_the_condensate_at_rest_has_one_ground_state(tmp_path):
    plain, kinetic = condensate.main(32, 0.0, tmp_path / "condensate.png").values()
    assert plain.success and kinetic.success
    assert float(kinetic.fun) == pytest.approx(float(plain.fun), rel=1e-8)
    # Thomas and Fermi's energy leaves out the kinetic part, which is a few percent.
    assert 1 < kinetic.fun / (2 / 3 * np.sqrt(condensate.REPULSION / np.pi)) < 1.05
    assert (tmp_path / "condensate.png").read_bytes().startswith(b"\x89PNG")


def test_the_inversion_goes_on_from_its_checkpoint(tmp_path):
    first, last = inversion.main(24, 120, 30, seconds=0, picture=tmp_path / "inversion.png")
    assert (first.status, last.status) == (Status.MAX_TIME, Status.MAX_EVALS)
    assert inversion.model_error(last.x) < inversion.model_error(first.x) / 2
    assert (tmp_path / "inversion.png").read_bytes().startswith(b"\x89PNG")
