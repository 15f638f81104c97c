"""Reading an HDF5 file that may be damaged or hostile, with only the features that nsgp writes."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from nsgp.common.arguments import Array
from nsgp.data.formulas import UnsafeFormula
from nsgp.errors import FileFormatError
from nsgp.storage import codec, layout


class Reader:
    """Nothing outside the file is opened, and no more bytes are read than the file has."""

    def __init__(self, file: Any, size: int) -> None:
        self.file, self.size, self.unread = file, size, size
        self.groups: set[Any] = set()
        self.format = self.attribute("format", "iu")

    def attribute(self, name: str, kinds: str) -> Any:
        """A single number of the file's own, of one of these kinds of dtype."""
        if name not in self.file.attrs:
            raise FileFormatError(f"it lacks the attribute {name!r}")
        stored = self.file.attrs.get_id(name)
        if stored.shape != () or stored.dtype.kind not in kinds:
            raise FileFormatError(f"its attribute {name!r} is not a single value of the right type")
        return self.file.attrs[name].item()

    def has(self, name: str) -> bool:
        return bool(self.file.id.links.exists(name.encode()))

    def _member(self, group: Any, name: str) -> Any:
        import h5py

        if not isinstance(name, str) or "/" in name or not group.id.links.exists(name.encode()):
            raise FileFormatError(f"it lacks {name!r}")
        if group.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise FileFormatError(f"{name!r} is a link, which may lead outside the file")
        return group[name]

    def _array(self, dataset: Any) -> Array:
        import h5py

        name, plan = dataset.name, dataset.id.get_create_plist()
        # This comes first, since even asking a virtual dataset for its shape opens other files.
        if plan.get_layout() == h5py.h5d.VIRTUAL or plan.get_external_count():
            raise FileFormatError(f"{name} refers to data outside the file")
        filters = [plan.get_filter(i)[0] for i in range(plan.get_nfilters())]
        if filters not in ([], [h5py.h5z.FILTER_FLETCHER32]):
            raise FileFormatError(
                f"{name} has been compressed or filtered; h5repack -f NONE undoes that"
            )
        shape, dtype = dataset.shape, dataset.dtype
        if shape is None or dtype.kind not in "biufc":
            raise FileFormatError(f"{name} does not hold numbers")
        codec.check_shape(shape)
        size, chunk = (math.prod(x) * dtype.itemsize for x in (shape, dataset.chunks or shape))
        self.unread -= size
        # HDF5 would give zeros for what was never written.
        if self.unread < 0 or (size and (chunk > self.size or not _is_written(dataset))):
            raise FileFormatError(
                f"{name} has the shape {shape}, which is more than the file holds"
            )
        return dataset[...].astype(dtype.newbyteorder("="), copy=False)

    def _arrays(self, group: Any) -> Iterator[tuple[str, Array]]:
        import h5py

        if not isinstance(group, h5py.Group) or group.id in self.groups:
            raise FileFormatError(f"{group.name} is not a group of its own")
        self.groups.add(group.id)
        # Listed as stored: HDF5 1.14 crashes if it meets damage while sorting the names.
        names: list[bytes] = []
        group.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
        for name in sorted(map(bytes.decode, names)):
            member = self._member(group, name)
            if isinstance(member, h5py.Dataset):
                yield name if self.format == 1 else unquote(name), self._array(member)
            else:
                # In format 1, a slash in a name made a group.
                yield from ((f"{name}/{rest}", array) for rest, array in self._arrays(member))

    def arrays(self, name: str) -> dict[str, Array]:
        return dict(self._arrays(self._member(self.file, name)))

    def value(self, name: str, objects: bool = True) -> Any:
        """A group's contents as `codec.decode` gives them."""
        arrays = self.arrays(name)
        if "json" not in arrays:
            raise FileFormatError(f"/{name} lacks 'json'")
        return codec.decode(arrays, objects)


def _is_written(dataset: Any) -> bool:
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() >= dataset.nbytes)
    counts = (
        -(-length // step) for length, step in zip(dataset.shape, dataset.chunks, strict=True)
    )
    return bool(dataset.id.get_num_chunks() == math.prod(counts))


def _is_fit(file: Any) -> bool:
    if "kind" not in file.attrs or file.attrs.get_id("kind").shape != ():
        return False
    # Text attributes have no checksum, and the HDF5 library can loop for ever on a damaged one.
    if "nsgp_version" in file.attrs:
        return True
    return file.attrs.get_id("kind").dtype.kind == "O" and file.attrs["kind"] == layout.SIGNATURE


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """Errors become `FileFormatError`, except those that a sound file can also cause."""
    try:
        yield
    except (ImportError, MemoryError, UnsafeFormula, Warning):
        raise
    except Exception as error:
        cause = f"it lacks {error}" if type(error) is KeyError else str(error) or repr(error)
        raise FileFormatError(
            f"{path} is truncated or damaged: {cause}. Restore it from a copy, or fit the model "
            "again"
        ) from error


@contextmanager
def opened(path: Path) -> Iterator[Reader]:
    """A context for reading a fit, in which other errors are reported as damage to its file."""
    import h5py

    with open(path, "rb") as raw:
        if raw.read(8) != b"\x89HDF\r\n\x1a\n":
            raise FileFormatError(
                f"{path} is not an nsgp fit: it is empty or not an HDF5 file. Give a file from "
                "Fit.save or Model.sample(path=...)"
            )
        with _damage_reported(path):
            file = h5py.File(raw, "r")
        with file:
            with _damage_reported(path):
                reader = Reader(file, os.fstat(raw.fileno()).st_size) if _is_fit(file) else None
            if reader is None or reader.format < 1:
                raise FileFormatError(
                    f"{path} is an HDF5 file, but not an nsgp fit. Give a file from Fit.save or "
                    "Model.sample(path=...)"
                )
            if reader.format > layout.FORMAT:
                raise FileFormatError(
                    f"{path} has format {reader.format}, from a newer nsgp; this release reads up "
                    f"to format {layout.FORMAT}. Upgrade nsgp"
                )
            with _damage_reported(path):
                yield reader
