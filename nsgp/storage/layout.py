"""Where values go in the HDF5 file. `reader` takes them out again."""

from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.storage import codec
from nsgp.storage.tables import table_to_plain as table_to_plain

FORMAT = 11
SIGNATURE = "nsgp fit"
# To HDF5 a name is a path, but a plugin may call a parameter or a statistic anything.
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "\0": "%00"})


def write_array(group: Any, name: str, array: Array) -> None:
    if (array := np.asarray(array)).dtype.kind not in "biufc":
        raise TypeError(f"{name!r} cannot be stored: it holds {array.dtype} rather than numbers")
    # The checksum turns silent damage into an error.
    checked = bool(array.ndim and array.size)
    group.create_dataset(name.translate(_ESCAPES), data=array, fletcher32=checked)


def write_value(file: Any, name: str, value: Any) -> None:
    text, arrays = codec.encode(value)
    group = file.create_group(name)
    write_array(group, "json", np.frombuffer(text.encode(), dtype=np.uint8))
    for index, array in enumerate(arrays):
        write_array(group, str(index), array)
