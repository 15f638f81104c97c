"""What the examples share: the data folder from the command line, and saving a figure."""

import argparse
from pathlib import Path


def arguments(description):
    """A parser that takes the data folder; docs/paper.md says where the files are published."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder that holds the data files")
    return parser


def save(figure, name):
    path = Path("output", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90, bbox_inches="tight")
    print(f"Wrote {path}")
