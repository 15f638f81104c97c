"""What the examples share: their arguments, and the fits and figures that they keep in output/."""

import argparse
from pathlib import Path

import nsgp


def arguments(description):
    """A parser that takes the data folder; docs/paper.md says where the files are published."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder that holds the data files")
    return parser


def output(name):
    Path("output").mkdir(exist_ok=True)
    return Path("output", name)


def fitted(build, folder):
    """Sample a model, or reuse its earlier fit. Ctrl-C goes on with the draws so far."""
    path = output(f"{build.__name__}.h5")
    if not path.exists():
        return build(folder).sample(seed=1, path=path)
    print(f"Reusing {path}; delete it to fit again, or continue it with nsgp.resume")
    return nsgp.load(path)


def save(figure, name):
    path = output(f"{name}.png")
    figure.savefig(path, dpi=90, bbox_inches="tight")
    print(f"Wrote {path}")
