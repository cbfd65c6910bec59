import numpy as np
import pytest
from scipy.integrate import solve_ivp

from unpaired.systems import DoubleGyre, TorusBlur, TorusJump


def test_the_gyre_preserves_area_and_follows_its_velocity():
    gyre, start = DoubleGyre(), np.array([0.7, 0.3])
    ends = gyre.flow(start + 1e-6 * np.array([[0, 0], [1, 0], [0, 1]]))
    assert np.linalg.det((ends[1:] - ends[0]) / 1e-6) == pytest.approx(1, abs=1e-3)
    exact = solve_ivp(lambda t, p: gyre.velocity(p, t)[0], (0, 3), start, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(ends[0], exact.y[:, -1], atol=2e-4)


@pytest.mark.parametrize("system", [TorusJump(0.05), TorusJump(0.6), TorusBlur(0.2)])
def test_torus_densities_describe_their_samples(system):
    x, y = system.pairs(2000)
    density = system.density(x, y)
    assert density.mean() == pytest.approx(1, abs=0.01)
    assert density.diagonal().mean() == pytest.approx(np.mean(density**2), rel=0.05)
