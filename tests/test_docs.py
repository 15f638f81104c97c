"""The manual's code runs, page by page, in an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [path for path in sorted(DOCS.glob("*.md")) if "```python" in path.read_text()]
PAGES += [DOCS.parent / f"plugins/nsgp-{name}/README.md" for name in ("compact", "treed")]


def install(package, target):
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)


def test_the_first_plugin_is_short():
    _, _, code = BLOCK.findall((DOCS / "plugins.md").read_text())[0]
    assert "ParameterProcess" in code and len(code.splitlines()) <= 15


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_page(page, tmp_path, monkeypatch):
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
        elif language == "python":
            exec(compile(code, str(page), "exec"), namespace)
    plt.close("all")
    assert "nsgp" in namespace
