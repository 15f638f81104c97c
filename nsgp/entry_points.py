"""The entry points of the groups `nsgp.*`, read so that one package's fault stays its own.

`importlib.metadata.entry_points` parses every line of every distribution, and one bad line or byte
anywhere makes it raise. Here each file is read alone, and only nsgp's own groups are parsed.
"""

import functools
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

_FILE = "entry_points.txt"
_INFO = re.compile(r"(?:^|/)(?:([^/]+)\.(?:dist|egg)-info|EGG-INFO)$")
_TARGET = re.compile(r"[\w.]+(:[\w.]+)?")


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
        if not _TARGET.fullmatch(self.target):
            raise ValueError(f"its entry point is {self.target!r}, not 'module:Class'")
        return metadata.EntryPoint(self.name, self.target, f"nsgp.{self.kind}").load()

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


def _files(location: str) -> Iterator[tuple[str, bytes]]:
    """("name-version", entry points) for each distribution in a folder, an egg or a zip file."""
    place = Path(location)
    # Whatever is wrong with a location or a file, the others still count.
    with suppress(Exception):
        if place.is_file():
            with zipfile.ZipFile(place) as archive:
                for member in sorted(archive.namelist()):
                    folder, _, name = member.rpartition("/")
                    if name == _FILE and (match := _INFO.search(folder)):
                        with suppress(Exception):
                            yield match[1] or place.stem, archive.read(member)
            return
        for folder in sorted(os.listdir(place)):
            if match := _INFO.search(folder):
                with suppress(OSError):
                    yield match[1] or place.stem, (place / folder / _FILE).read_bytes()


def _parse(label: str, content: bytes) -> Iterator[Entry]:
    # The provider is named after the folder, as in saved fits, so METADATA may be broken too.
    provider, version, *_ = *label.split("-"), ""
    kind = None
    for line in map(str.strip, content.decode("utf-8-sig", "replace").splitlines()):
        if line.startswith("["):
            header = re.match(r"\[\s*nsgp\.(\w+)\s*\]", line)
            kind = header[1] if header else None
        elif kind and line and line[0] not in "#;":
            name, _, value = line.partition("=")
            target = re.sub(r"\s*(:)\s*|\s*\[.*\]$", r"\1", value.strip())  # without extras
            yield Entry(kind, name.strip(), provider.replace("_", "-"), version, target)


@functools.lru_cache(maxsize=4)
def _scan(path: tuple[str, ...]) -> tuple[Entry, ...]:
    found: list[Entry] = []
    for label, content in (file for location in path for file in _files(location)):
        if b"nsgp." in content:
            # A distribution may be seen twice, as in its source folder. The first copy wins.
            seen = set(map(_identity, found))
            found += [e for e in dict.fromkeys(_parse(label, content)) if _identity(e) not in seen]
    return tuple(found)


def _identity(entry: Entry) -> tuple[str, str, str]:
    return entry.kind, normalized(entry.name), normalized(entry.provider)


def installed() -> tuple[Entry, ...]:
    """Every entry on `sys.path`, in its order."""
    return _scan(tuple(map(str, sys.path)))


def rescan() -> None:
    _scan.cache_clear()
