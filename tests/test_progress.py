"""Bars are live on a terminal and in a notebook, and a few whole lines in a log."""

import contextlib
import io
import itertools
import os
import re
import subprocess
import sys
import types
import warnings

import numpy as np
import pytest

import nsgp
from nsgp.machine import progress
from nsgp.machine.progress import progress_bar
from nsgp.predictive import forecaster, mixture

HOUR = 3600


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.TextIOBase):
    """Like a notebook's stream, it is neither a terminal nor a file."""

    text = ""

    def write(self, text):
        self.text += text


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "monotonic", lambda: clock.now)
    return clock


@pytest.fixture
def notebook(monkeypatch):
    """A kernel without ipywidgets, in which tqdm has yet to choose its bar."""
    import tqdm

    shell = types.SimpleNamespace(kernel=None, config={"IPKernelApp": {}})
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    for name in ("auto", "autonotebook", "notebook"):
        # Set first, so that what the test imports is forgotten afterwards.
        for holder, key in (sys.modules, f"tqdm.{name}"), (vars(tqdm), name):
            monkeypatch.setitem(holder, key, None)
            monkeypatch.delitem(holder, key)


def work(clock, seconds, steps=1000, stream=None, shown=True, **options):
    stream = io.StringIO() if stream is None else stream
    with contextlib.redirect_stderr(stream), progress_bar("Work", shown, **options) as bar:
        for step in range(1, steps + 1):
            clock.now = seconds * step / steps
            bar.update()
    return stream


def test_a_log_gets_whole_lines_with_the_time_left(clock):
    assert work(clock, 200, total=1000).getvalue() == (
        "Work: 5% after 0:00:10, about 0:03:10 left\n"
        "Work: 20% after 0:00:40, about 0:02:40 left\n"
        "Work: 80% after 0:02:40, about 0:00:40 left\n"
        "Work: done in 0:03:20\n"
    )


@pytest.mark.parametrize("total", [None, 0, 100_000])
@pytest.mark.parametrize(("seconds", "lines"), [(9, 0), (30, 2), (HOUR, 6), (168 * HOUR, 9)])
def test_a_log_gets_few_lines_however_long_the_run(clock, seconds, lines, total):
    assert len(work(clock, seconds, 100_000, total=total).getvalue().splitlines()) == lines


def test_with_no_total_the_steps_are_counted(clock):
    text = work(clock, 20, 4000, unit="gradients").getvalue()
    assert text == "Work: 2,000 gradients after 0:00:10\nWork: done in 0:00:20\n"


def test_a_resumed_run_whose_total_grows_is_timed_by_its_own_steps(clock, capsys):
    with progress_bar("Work", True, 600, initial=500) as bar:
        clock.now = 10
        bar.update(0)
        clock.now = 50
        bar.update(100)
        bar.total, clock.now = 1000, 100
        bar.update(100)
    assert capsys.readouterr().err.splitlines() == [
        "Work: 83% after 0:00:10",
        "Work: 70% after 0:01:40, about 0:02:30 left",
        "Work: done in 0:01:40",
    ]


def test_an_interrupted_run_is_not_called_done(clock, capsys):
    with pytest.raises(KeyboardInterrupt), progress_bar("Work", True, 10):
        clock.now = 60
        raise KeyboardInterrupt
    assert capsys.readouterr().err == "Work: stopped after 0:01:00\n"


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_a_bar_that_is_not_shown_writes_nothing(clock, stream):
    assert work(clock, HOUR, stream=stream(), shown=False).getvalue() == ""


@pytest.mark.parametrize("kind", ["none", "closed", "broken"])
def test_a_run_outlives_its_stderr(clock, capsys, kind):
    (closed := io.StringIO()).close()
    stream = {"none": None, "closed": closed, "broken": BrokenPipe()}[kind]
    with contextlib.redirect_stderr(stream), progress_bar("Work", True, 2) as bar:
        clock.now = HOUR
        bar.update()
    assert bar.n == 1 and capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_live_bar(clock):
    assert "\rWork: 100%" in work(clock, 1, stream=Terminal(), total=1000).getvalue()


def test_a_notebook_without_widgets_gets_a_live_bar_and_no_warning(clock, notebook):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert "\rWork: 100%" in work(clock, 1, stream=Cell(), total=1000).text
    assert not caught and "tqdm.autonotebook" in sys.modules


def test_a_file_is_a_log_even_in_a_notebook(clock, notebook, tmp_path):
    with open(tmp_path / "log", "w") as file:
        work(clock, 10, stream=file, total=1000)
    assert (tmp_path / "log").read_text() == "Work: done in 0:00:10\n"


def test_the_lines_of_a_summary_do_not_grow_with_its_tiles(monkeypatch, capsys):
    x, noise = np.random.default_rng(0).uniform(size=(2, 30))
    model = nsgp.Model({"x": x, "z": np.sin(4 * x) + noise}, "z", "x")
    monkeypatch.setattr(mixture, "_KEPT_COMPONENTS", 100)
    monkeypatch.setattr(forecaster, "TILE_SITES", 10)
    predicted = model.approximate(4, seed=1).predict({"x": np.linspace(0, 1, 200)})
    monkeypatch.setattr(progress, "monotonic", itertools.count(step=10).__next__)
    predicted.quantile(0.5)
    assert 2 <= len(capsys.readouterr().err.splitlines()) <= 6


SCRIPT = """
import numpy as np, nsgp
nsgp.machine.progress._QUIET_SECONDS = 1e-5
x, noise = np.random.default_rng(0).uniform(size=(2, 30))
model = nsgp.Model({"x": x, "z": np.sin(4 * x) + noise}, "z", "x")
model.sample(100, warmup=50, seed=1, workers=1).predict().quantile(0.5)
nsgp.cross_validate(model, 2, method="laplace", draws=10, seed=1, workers=1)
"""


def test_every_step_of_a_redirected_program_writes_a_few_plain_lines(tmp_path):
    with open(tmp_path / "log", "wb") as log:
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT]
        subprocess.run(command, stdout=log, stderr=log, check=True)
    *lines, last = (tmp_path / "log").read_bytes().decode().split(os.linesep)
    assert not last and all(re.fullmatch(r"[\w -]+: [\w %,:]+", line) for line in lines)
    titles = [line.partition(":")[0] for line in lines]
    steps = {"Finding the mode", "Sampling", "Predicting", "Summarizing", "Cross-validating"}
    assert set(titles) == steps and max(map(titles.count, steps)) <= 15
