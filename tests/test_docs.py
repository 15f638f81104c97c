"""The manual's code runs, page by page, in an empty folder, and warns only where it says so."""

import contextlib
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import nsgp

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [path for path in sorted(DOCS.glob("*.md")) if "```python" in path.read_text()]
PAGES = [path for path in PAGES if path.name != "gallery.md"]  # its scripts have their own test
PAGES += [DOCS.parent / f"plugins/nsgp-{name}/README.md" for name in ("compact", "treed")]
# The files that a page has its reader export from R, and their columns.
PUBLISHED = {
    "loaloa.csv": ["longitude", "latitude", "ntot", "npos"],
    "pm10.csv": ["x", "y", "date", "PM10"],
}
SHORT_RUN = "# warns of R-hat and the ESS"


def install(package, target):
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)


def export(name, shared):
    """Stand in for the R code, without the rows that are kept for scoring."""
    table = pd.read_csv(shared / "data/panel" / f"{name}.gz")
    if "test" in table:
        table = table[table.test == 0]
    table[PUBLISHED[name]].to_csv(name, index=False)


@contextlib.contextmanager
def only_announced_warnings(code):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield
    # Python hides these from a user unless a script's own line causes them.
    hidden = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning
    shown = [w for w in caught if not issubclass(w.category, hidden)]
    if SHORT_RUN in code:
        found = [w for w in shown if w.category is nsgp.ConvergenceWarning]
        found = [w for w in found if re.search("R-hat|ESS", str(w.message))]
        assert found, "the page announces a warning that is not given"
        shown = [w for w in shown if w not in found]
    assert not [f"{w.category.__name__}: {w.message}" for w in shown]


def test_the_first_plugin_is_short():
    _, _, code = BLOCK.findall((DOCS / "plugins.md").read_text())[0]
    assert "ParameterProcess" in code and len(code.splitlines()) <= 15


@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_page(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, name, code in BLOCK.findall(page.read_text()):
        if name:
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(code)
            assert len(code.splitlines()) <= 25
            if name.endswith("pyproject.toml"):
                install(Path(name).parent.resolve(), tmp_path / "site")
                monkeypatch.syspath_prepend(tmp_path / "site")
        elif language == "r":
            for file in (file for file in PUBLISHED if f'"{file}"' in code):
                export(file, request.getfixturevalue("shared"))
        elif language == "python":
            with only_announced_warnings(code):
                exec(compile(code, str(page), "exec"), namespace)
    assert "nsgp" in namespace
