"""The pieces of the file's layout that writing and reading share."""

from typing import Any

import numpy as np

from nsgp.checks import Array
from nsgp.errors import FileFormatError
from nsgp.storage import codec
from nsgp.storage.tables import table_to_plain as table_to_plain

FORMAT = 2
SIGNATURE = "nsgp fit"


def write_array(group: Any, name: str, array: Array) -> None:
    # The checksum turns silent damage into an error.
    group.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))


def write_value(file: Any, name: str, value: Any) -> None:
    text, arrays = codec.encode(value)
    group = file.create_group(name)
    write_array(group, "json", np.frombuffer(text.encode(), dtype=np.uint8))
    for index, array in enumerate(arrays):
        write_array(group, str(index), array)


def child(group: Any, name: str) -> Any:
    """A member that is really in this file: HDF5 can also point at other files."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise FileFormatError(f"the file is damaged: it lacks {name!r}")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (member.external or member.is_virtual):
        raise FileFormatError(f"{name!r} refers to data outside the file")
    return member


def read_arrays(file: Any, name: str) -> dict[str, Array]:
    group = child(file, name)
    return {key: child(group, key)[...] for key in group}


def read_value(file: Any, name: str) -> Any:
    arrays = read_arrays(file, name)
    return codec.parse(arrays["json"].tobytes().decode(), arrays)
