import numpy as np
import pandas as pd
import pytest

import unpaired as up


@pytest.fixture(scope="session")
def torus():
    """Batches of the paper's torus, and the paper's fit of them."""
    batches = up.systems.TorusJump(0.05).sample(60, 10)
    return batches, up.fit(batches, up.Torus(1), epsilon=0.005, likelihood="independent")


@pytest.fixture(scope="session")
def two_wells():
    """A movie of 6 particles that swap wells with chance 0.05: the second eigenvalue is 0.9."""
    rng = np.random.default_rng(0)
    wells = np.cumsum(rng.random((1200, 6)) < 0.05, axis=0) + np.arange(6)
    x = wells % 2 + 0.1 * rng.normal(size=wells.shape)
    return pd.DataFrame({"frame": np.repeat(np.arange(1200), 6), "x": x.ravel()})
