import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets."""
    if not os.environ.get("UNPAIRED_DATA"):
        pytest.skip("set UNPAIRED_DATA to the folder of real data sets")
    return Path(os.environ["UNPAIRED_DATA"]).resolve()
