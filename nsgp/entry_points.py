"""The entry points of the groups `nsgp.*`, found and loaded by the package `entrypoints`."""

import functools
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import entrypoints

Line = tuple[Any, str, str, str]  # a distribution, a group, a name and its value


@dataclass(frozen=True)
class Entry:
    """A name in the group `nsgp.<kind>` for the class at `target`, which is "module:attribute"."""

    kind: str
    name: str
    provider: str
    version: str
    target: str

    @property
    def package(self) -> str:
        return re.split(r"[.:]", self.target)[0]

    @property
    def class_name(self) -> str:
        return re.split(r"[.:]", self.target)[-1]

    def load(self) -> Any:
        try:
            return entrypoints.EntryPoint.from_string(self.target, self.name).load()
        except entrypoints.BadEntryPoint:
            raise ValueError(f"its entry point is {self.target!r}, not 'module:Class'") from None

    def imported(self) -> Any:
        """The target if its module is imported already, and otherwise None."""
        module, _, attribute = self.target.partition(":")
        found: Any = sys.modules.get(module)
        for part in attribute.split("."):
            found = getattr(found, part, None)
        return found


def normalized(distribution: str) -> str:
    """The form in which names of distributions are compared (PEP 503)."""
    return re.sub(r"[-_.]+", "-", distribution).lower()


def _lines(location: str) -> list[Line]:
    try:
        files = entrypoints.iter_files_distros([location])
        return [(by, x, *item) for file, by in files for x in file for item in file.items(x, True)]
    except Exception:  # one broken file, of any package, stops it
        return list(_salvaged(Path(location)))


def _salvaged(place: Path) -> Iterator[Line]:
    """Whatever can be read of each file in a folder, an egg or a zip file."""
    with suppress(Exception):
        for folder in (zipfile.Path(place) if place.is_file() else place).iterdir():
            label = place.stem if folder.name == "EGG-INFO" else Path(folder.name).stem
            by, group = entrypoints.Distribution.from_name_version(label), ""
            with suppress(Exception):
                text = (folder / "entry_points.txt").read_bytes().decode("utf-8-sig", "replace")
                for line in re.findall(r"^\s*([^\s#;].*?)\s*$", text, re.MULTILINE):
                    name, _, value = map(str.strip, line.partition("="))
                    if line.startswith("["):
                        group = line.strip("[] ")
                    else:
                        yield by, group, name, value


@functools.lru_cache(maxsize=4)
def _scan(path: tuple[str, ...]) -> tuple[Entry, ...]:
    found, first = dict[Entry, None](), dict[Any, Any]()
    for by, group, name, value in (line for location in path for line in _lines(location)):
        if group.startswith("nsgp."):
            target = re.sub(r"\s*(:)\s*|\s*\[.*\]$", r"\1", value)  # without extras
            provider, version = by.name.replace("_", "-"), (by.version or "").partition("-")[0]
            # A distribution may be seen twice, as in its source folder. The first copy wins.
            if first.setdefault((group, normalized(name), normalized(provider)), by) is by:
                found[Entry(group.removeprefix("nsgp."), name, provider, version, target)] = None
    return tuple(found)


def installed() -> tuple[Entry, ...]:
    """Every entry on `sys.path`, in its order."""
    return _scan(tuple(map(str, sys.path)))


def rescan() -> None:
    _scan.cache_clear()
