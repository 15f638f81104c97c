import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real data, which is not distributed with nsgp."""
    folder = Path(os.environ.get("NSGP_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        reason = "the reference values and real data are absent; set NSGP_SHARED to their folder"
        if os.environ.get("NSGP_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
