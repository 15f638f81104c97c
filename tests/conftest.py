import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite starts over a hundred interpreters, and without bytecode each compiles nsgp anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# At the default of 700, the collector spends its time on objects that are about to go anyway.
gc.set_threshold(50_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests last to the end, so no collection need visit them


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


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
