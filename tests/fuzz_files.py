"""Open mutated fits, each in a child process with capped time and memory.

    python tests/fuzz_files.py CASES [FIRST]

It prints the count of each outcome and the failures as JSON. A case depends only on its number.
"""

import collections
import copy
import datetime
import gc
import io
import json
import os
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import types
import warnings
from pathlib import Path

import edits
import emcee
import h5py
import numpy as np
import pandas as pd
import psutil
import tables

import nsgp
from nsgp.data.formulas import UnsafeFormula
from nsgp.fit import result_of
from nsgp.summary.display import fit_heading

CPU_SECONDS, MORE_BYTES = 20, 2**31
SANITIZED = "asan" in os.environ.get("LD_PRELOAD", "")  # it reserves terabytes of addresses
MARK = "canary"
TEXTS = [
    *(f"{MARK}()", f"I({MARK}())", f"__import__('{MARK}')", f"{{{MARK}.x}}", f"os:{MARK}", MARK),
    *(f"dateutil//{MARK}", f"/{MARK}", f"../../{MARK}", f"tzfile('/{MARK}')", f"M8[{MARK}]"),
    *("", "O", "\0", "\ud800", "a" * 5000, "1e999999999", "999999999B", "Asia/Tokyo", "D"),
]
NUMBERS = [0, 1, -1, 2, 3, 0.5, -0.5, 1e300, 1e-300, 10**4, 10**9, 2**63, -(2**63), 10**400]
VALUES = [
    *(None, True, False, [], [[]], {}, {"dict": []}, {"tuple": []}, {"array": 0}),
    *({"float": name} for name in ("nan", "inf", "-inf")),
    {"scalar": "fraction", "parts": ["1e999999999", None]},
    {"scalar": "decimal", "parts": ["1e999999999"]},
    {"scalar": "period", "parts": [2**62, "B"]},
    {"scalar": "NaT", "parts": []},
    {"objects": [], "shape": [10**15, 0]},
    {"texts": ["a"], "shape": []},
    {"index": {"dict": [["range", [0, 10**12, 1]], ["names", [None]]]}},
    {"move": "KDEMove", "settings": {"dict": [["bw_method", f"{MARK}()"]]}},
    {"prior": "Normal", "call": [{"tuple": []}, {"dict": []}]},
]
REFUSALS = (nsgp.FileFormatError, UnsafeFormula, nsgp.PluginError, nsgp.TooLargeError)


def originals(folder):
    table = tables.stations(20)
    days = pd.date_range("2020-03-20", periods=20, tz="Europe/Paris")
    labels = [pd.Period("2020", "Y"), datetime.date(2020, 1, 1), (1, "a"), days[0]] * 5
    indexed = table.set_axis(
        pd.MultiIndex.from_arrays(
            [days, pd.cut(table.x, 3), days.tz_localize(None).to_period("D"), pd.array(range(20))]
        )
    )
    moves = [emcee.moves.KDEMove("scott"), emcee.moves.DEMove(), "stretch"]
    samplers = {"sd": nsgp.Ensemble(8, moves), "nugget": "slice", "mean": "random_walk"}
    knots = nsgp.KnotGP(table[["x", "y"]][:3], sd=nsgp.HalfNormal(np.array(1.0)))
    regression = nsgp.CovarianceRegression("elevation", max_diagonal=50)
    fits = [
        tables.sample(
            tables.model(table.set_axis(days), mean=nsgp.Linear("soil"), sd=nsgp.KnotGP(3)),
            4,
            warmup=4,
        ),
        tables.sample(
            tables.model(indexed, likelihood=nsgp.NNGP(4)), 2, warmup=2, samplers=samplers, chains=1
        ),
        tables.sample(tables.model(table, anisotropy=regression), 4, warmup=80, chains=1),
        tables.laplace(
            tables.model(
                table.set_axis(pd.Index(labels)),
                sd=knots,
                smoothness=nsgp.Uniform(0.3, 2),
                axis_scale=[1, 2],
            ),
            4,
        ),
    ]
    for number, fit in enumerate(fits):
        fit.save(folder / f"{number}.h5")
    old = sorted((Path(__file__).parent / "data").glob("format[13]*.h5"))
    return [*(folder / f"{number}.h5" for number in range(len(fits))), *old]


def places(node):
    for key in range(len(node)) if isinstance(node, list) else node:
        yield node, key
        if isinstance(node[key], list | dict):
            yield from places(node[key])


def mutate_json(file, rng):
    group = rng.choice([name for name in ("data", "model", "run") if name in file])
    everywhere = list(places(tree := edits.read_json(file, group)))
    # A changed key is nearly always refused at once, so values are chosen more often.
    keys = [isinstance(h, list) and len(h) == 2 and k == 0 for h, k in everywhere]
    ((holder, key),) = rng.choices(everywhere, [0.2 if is_key else 1 for is_key in keys])
    old, (other, where), how = holder[key], rng.choice(everywhere), rng.random()
    if how < 0.1:
        del holder[key]
    elif how < 0.15 and isinstance(holder, list):
        holder.insert(key, copy.deepcopy(old))
    elif how < 0.3:
        holder[key] = copy.deepcopy(other[where])
    elif how < 0.75 and isinstance(old, str | int | float):
        holder[key] = rng.choice(TEXTS if isinstance(old, str) else NUMBERS)
    else:
        holder[key] = rng.choice(VALUES + rng.choice([VALUES, TEXTS, NUMBERS]))
    edits.write_json(file, group, tree)
    return f"/{group}: {old!r:.80} in {holder!r:.200}"


def mutate_array(file, rng):
    group = rng.choice(list(file))
    name = f"{group}/{rng.choice(list(file[group]))}"
    array, how = file[name][...], rng.randrange(12)
    if how < 4 and array.size:
        value = rng.choice([np.nan, np.inf, -np.inf, 0, -1, -2, 99, 1e300, 1e-300, -1e18])
        array.flat[rng.choice([rng.randrange(array.size), slice(None)])] = np.array(value).astype(
            array.dtype
        )
        edits.replace(file, name, array)
        how = value
    elif how < 6:
        how = rng.choice(["f4", "f2", ">f8", "g", "i8", "u1", "?", "c16", "S8", [("a", "f8")]])
        edits.replace(file, name, array.astype(how))
    elif how < 9:
        options = [array[:-1], array[..., :1], array[:0], array.T, array[None], array.ravel()]
        options += [np.concatenate([array, array]), array.sum(), h5py.Empty("f8")]
        how = edits.replace(file, name, rng.choice(options)).shape
    elif how == 9:
        how = rng.choice([(10**12,), (10**12, 0), (0, 10**6), array.shape])
        edits.replace(file, name, shape=how, dtype=array.dtype)
    else:
        link = rng.choice([None, file, file[group], file["model/json"], np.dtype("f8")])
        del file[name]
        if (how := link) is not None:
            file[name] = link
    return f"{name}: {how!r}"


def mutate_attribute(file, rng):
    name = rng.choice(["kind", "format", "approximate", "complete", "walkers"])
    values = [*NUMBERS[:11], True, False, np.nan, MARK, [1, 2], h5py.Empty("i8"), file.ref, None]
    del file.attrs[name]
    if (value := rng.choice(values)) is not None:
        file.attrs[name] = value
    return f"{name} = {value!r}"


def flip(content, rng):
    content = bytearray(content)
    # Most of the structure is at the start.
    end = rng.choice([len(content), len(content), 4096])
    spots = [rng.randrange(end) for _ in range(rng.choice([1, 1, 1, 2, 8]))]
    for spot in spots:
        content[spot] ^= rng.choice([1 << rng.randrange(8), rng.randrange(1, 256)])
    return content, f"bytes {spots}"


def mutant(content, kind, rng):
    if kind == "bytes":
        return flip(content, rng)
    mutate = {"json": mutate_json, "array": mutate_array, "attribute": mutate_attribute}[kind]
    with h5py.File(image := io.BytesIO(content), "r+") as file:
        note = mutate(file, rng)
    return image.getvalue(), note


def mentions_mark(code):
    parts = (*code.co_names, *code.co_consts)
    return any(mentions_mark(x) if isinstance(x, types.CodeType) else MARK in str(x) for x in parts)


def watch(alarm):
    """Call `alarm` if marked text is run, imported or opened, or any program or socket is."""

    def hook(event, arguments):
        if event == "exec":
            bad = mentions_mark(arguments[0])
        elif event in ("open", "import", "ctypes.dlopen"):
            # A zone's name is looked up, but only within the database.
            name = str(arguments[0])
            bad = MARK in name and not name.endswith(f"zoneinfo/{MARK}")
        else:
            bad = event in ("os.system", "os.exec", "subprocess.Popen", "socket.connect")
        if bad or event == "pickle.find_class":
            alarm(f"{event} {arguments[0]!r}")

    sys.addaudithook(hook)


def use(fit, path):
    """What loads must work. A run that is valid but long is not made."""
    repr(fit), repr(fit.model), fit.diagnose(), repr(fit.model.data)
    fit.predict(fit.model.data[:2], draws=2, progress=False).to_frame()
    if (run := fit._run) is not None:
        steps = [getattr(update.sampler, "steps", 1) for update in run.recipe.plan.updates]
        if max(*steps, run.sweeps - min(run.progress())) < 100 and not run.limit:
            fit = fit.extend(1, progress=False, workers=1)
    fit.save(path, overwrite=True)
    tables.assert_same_draws(nsgp.load(path), fit)


def outcome(path, original):
    try:
        fit = nsgp.load(path)
    except REFUSALS as error:
        return type(error).__name__
    if original is None:
        try:
            use(fit, path)
        except ValueError as error:
            # A draw of 1e300 is within its prior's range, and prediction says what is wrong.
            if not re.search("overflows at the new sites|singular for this draw", str(error)):
                raise
            return "loaded, but overflows"
        return "loaded"
    tables.assert_same_draws(fit, original)
    pd.testing.assert_frame_equal(fit.model.data, original.model.data)
    assert repr(fit.model) == repr(original.model)
    assert fit_heading(result_of(fit)) == fit_heading(result_of(original))
    np.testing.assert_equal(fit.stats, original.stats)
    assert (fit._run is None) == (original._run is None)
    return "unchanged"


def in_a_child(task):
    """The text that `task` returns. Any other end is a failure, whose text starts with "!"."""
    source, sink = os.pipe()
    if not (child := os.fork()):

        def finish(text):
            os.write(sink, text.encode(errors="replace"))
            os._exit(0)

        try:
            resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS + 1))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            if not SANITIZED and sys.platform == "linux":
                most = psutil.Process().memory_info().vms + MORE_BYTES
                resource.setrlimit(resource.RLIMIT_AS, (most, most))
            signal.alarm(30 * CPU_SECONDS)
            watch(lambda text: finish(f"!ran {text}"))
            finish(task())
        except BaseException as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [f"{frame.name}:{frame.lineno}" for frame in frames]
            finish(f"!{error!r:.200} at {' '.join(ours[2:][:10])}")
    os.close(sink)
    with open(source) as pipe:
        text = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return f"!ended with status {status}" if status or not text else text


def fuzz(cases, folder):
    counts, failures, path = collections.Counter(), [], folder / "mutant.h5"
    paths = originals(folder)
    fits = [nsgp.load(each) for each in paths]
    for fit in fits:
        use(fit, path)
    gc.freeze()  # or a collection in a child would copy every page that it visits
    # The watch itself must be able to fail.
    assert in_a_child(lambda: eval(f"'{MARK}'")).startswith("!ran exec")
    assert in_a_child(lambda: Path(f"/{MARK}").read_text()).startswith("!ran open")
    for case in cases:
        rng = random.Random(case)
        (kind,) = rng.choices(["json", "array", "attribute", "bytes"], [10, 5, 1, 4])
        number = rng.randrange(len(paths))
        content, note = mutant(paths[number].read_bytes(), kind, rng)
        path.write_bytes(content)
        original = fits[number] if kind == "bytes" else None
        result = in_a_child(lambda original=original: outcome(path, original))
        counts[f"{kind}: {'failed' if result[0] == '!' else result}"] += 1
        if result[0] == "!":
            failures.append(f"case {case}, {paths[number].name}, {note}: {result[1:]}")
    return {"counts": dict(sorted(counts.items())), "failures": failures}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    with tempfile.TemporaryDirectory() as name:
        print(json.dumps(fuzz(range(first, first + count), Path(name)), indent=1))
