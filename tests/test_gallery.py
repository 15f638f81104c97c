"""The gallery's scripts run without a warning, and draw what its page shows."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples/gallery").glob("*.py"))
# Each published file's place among the real data, and how far it is thinned to be quick.
FILES = {
    "rongelap.csv": ("panel/rongelap.csv.gz", 1),
    "pm10.csv": ("panel/pm10.csv.gz", 1),
    "house.csv": ("panel/house.csv.gz", 13),
    "ozone.csv": ("panel/ozone.csv.gz", 1),
    "argo.csv": ("panel/argo.csv.gz", 41),
    "heaton_satellite.csv": ("heaton_satellite.csv.gz", 151),
}


def test_the_page_has_every_script_and_its_picture():
    page = (ROOT / "docs/gallery.md").read_text()
    shown = re.findall(r'"examples/gallery/(\w+)\.py"\n```\n\n!\[.*\]\((.*/\1\.png)\)', page)
    assert sorted(name for name, _ in shown) == [script.stem for script in SCRIPTS]
    assert all((ROOT / "docs" / picture).exists() for _, picture in shown)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_script(script, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for name, (source, step) in FILES.items():
        if f'"{name}"' in script.read_text():
            table = pd.read_csv(request.getfixturevalue("shared") / "data" / source)
            table = table[table.test == 0] if "test" in table else table
            table[::step].to_csv(name, index=False)
    runpy.run_path(str(script))
    assert plt.imread(f"{script.stem}.png").std() > 0.1
