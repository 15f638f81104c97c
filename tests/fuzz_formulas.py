"""Feed random formulas to the reader of untrusted files: `python fuzz_formulas.py SEED COUNT`.

Each must be refused with a ValueError, or give what a script gives, row by row. None may be run.
"""

import collections
import os
import random
import resource
import sys
import warnings

import numpy as np
import pandas as pd

from nsgp.data import operations
from nsgp.data.sites import Schema, Sites
from nsgp.data.space import Space

CPU_SECONDS_EACH, BYTES = 0.5, 3 * 2**30
ODD = ["a b", "a_b", "canary()", "_column0_", "_nsgp_factor0_", "Intercept", "it's", "log"]
COLUMNS = ["x", "h", "soil", "zone", *(f"`{name}`" for name in ODD), "Q('a b')"]
NUMBERS = ["0", "1", "2", "3", "0.5", "-1", "9", "10**9", "9**9**9", "1e308", "True", "np.pi"]
OTHERS = ["'clay'", "'`'", "None", "[1, 2]", "[[1], [2]]", "Sum", "'%999999999d'", "'center'"]
HOSTILE = [
    *(
        "canary()",
        "__import__('os')",
        "x.__class__",
        "(lambda: canary())()",
        "[canary() for _ in x]",
    ),
    *("np.load(x)", "f'{canary()}'", "Q(canary())", "(y := x)", "*x", "**x", "x[0]", "1 << 10**10"),
]
KEYWORDS = ["df", "degree", "knots", "levels", "center", "out", "_state", "data", "x", "raw"]
SCRAPS = [*"`'\"\\(){}[]%~|.,:*^#\n \0=", "**", "canary()", "%in%", "\u00b5"]


def expression(rng, depth):
    pick = rng.random()
    if pick < 0.03:
        return rng.choice(HOSTILE)
    if not depth or pick < 0.3:
        return rng.choice(rng.choice([COLUMNS] * 6 + [NUMBERS] * 2 + [OTHERS]))
    if pick < 0.55:
        symbol = rng.choice(["+", "-", "*", "/", "**", "%", "//", ">", "==", "&", "@"])
        return f"({expression(rng, depth - 1)} {symbol} {expression(rng, depth - 1)})"
    names = rng.choice([operations.functions(), [*operations.STATEFUL, "C"]])
    arguments = [expression(rng, depth - 1)]
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        keyword = rng.choice(["", f"{rng.choice(KEYWORDS)}="])
        arguments.append(keyword + rng.choice([*NUMBERS, *OTHERS, expression(rng, depth - 1)]))
    return f"{rng.choice(sorted(names))}({', '.join(arguments)})"


def terms(rng, depth):
    if not depth or rng.random() < 0.4:
        return rng.choice([rng.choice(COLUMNS), f"I({expression(rng, 3)})", expression(rng, 2)])
    symbol = rng.choice(["+", "+", "+", "-", "*", ":", "/", "**", "%in%", "~"])
    right = rng.choice(["2", "8", "999999999"]) if symbol == "**" else terms(rng, depth - 1)
    return f"({terms(rng, depth - 1)}) {symbol} {right}"


def formula(rng):
    text = terms(rng, rng.choice([0, 0, 1, 2, 5]))
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(SCRAPS) + text[at + rng.randrange(2) :]
    return text


def designs(text, table, trusted):
    schema = Schema(Space(("x",), "euclidean"), trusted)
    return Sites(table, schema).design(text), Sites(table[3:5], schema).design(text)


def main(seed, count):
    values = np.random.default_rng(0).uniform(0.1, 1, (40, 2 + len(ODD)))
    table = pd.DataFrame(values, columns=["x", "h", *ODD])
    table = table.assign(soil=["clay", "sand"] * 20, zone=pd.Categorical(np.arange(40) % 3))
    designs("bs(h, df=4) + C(soil, Sum)", table, False)
    warnings.simplefilter("ignore")
    # The sanitizer reserves terabytes of addresses.
    if "asan" not in os.environ.get("LD_PRELOAD", ""):
        resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    seconds = int(30 + CPU_SECONDS_EACH * count**0.7)
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    ran, outcomes, rng = [], collections.Counter(), random.Random(seed)

    def watch(event, arguments):
        if event == "exec" and arguments[0].co_filename in ("", "<formula>"):
            ran.append(arguments)

    sys.addaudithook(watch)
    for text in (formula(rng) for _ in range(count)):
        ran.clear()
        try:
            whole, part = designs(text, table, False)
        except ValueError as error:
            assert not isinstance(error.__cause__, MemoryError), text
            assert not ran, text
            outcomes[type(error).__name__] += 1
            continue
        assert not ran, text
        np.testing.assert_allclose(part, whole[3:5], atol=1e-9 * np.abs(whole).max(), err_msg=text)
        np.testing.assert_allclose(whole, designs(text, table, True)[0], err_msg=text)
        outcomes["accepted"] += 1
    print(*(outcomes[name] for name in ("accepted", "UnsafeFormula", "ValueError")))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
