"""The pieces of the file's layout that writing and reading share."""

from typing import Any

import numpy as np
import pandas as pd

from nsgp.checks import Array
from nsgp.errors import FileFormatError
from nsgp.storage import codec

FORMAT = 1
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
    return codec.decode(arrays["json"].tobytes().decode(), arrays)


def table_to_plain(table: pd.DataFrame) -> dict[str, Any]:
    def column(values: pd.Series) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return {"levels": list(values.cat.categories), "codes": values.cat.codes.to_numpy()}
        return values.to_numpy()

    def level(values: pd.Index) -> dict[str, Any]:
        if isinstance(values, pd.DatetimeIndex):
            zone = None if values.tz is None else str(values.tz)
            return {"ticks": values.asi8, "unit": values.unit, "zone": zone}
        array = values.to_numpy()
        if array.dtype.kind not in "biuf":
            array = np.array([x if isinstance(x, int | float) else str(x) for x in array], object)
        return {"values": array}

    index = table.index
    return {
        "columns": {name: column(table[name]) for name in table},
        "index": [level(index.get_level_values(i)) for i in range(index.nlevels)],
        "index_names": [None if name is None else str(name) for name in index.names],
    }


def table_from_plain(plain: dict[str, Any]) -> pd.DataFrame:
    def level(stored: dict[str, Any]) -> pd.Index:
        if "ticks" not in stored:
            return pd.Index(stored["values"])
        times = pd.DatetimeIndex(stored["ticks"].view(f"M8[{stored['unit']}]"))
        return times.tz_localize("UTC").tz_convert(stored["zone"]) if stored["zone"] else times

    columns = {
        name: pd.Categorical.from_codes(x["codes"], x["levels"]) if isinstance(x, dict) else x
        for name, x in plain["columns"].items()
    }
    index = pd.MultiIndex.from_arrays([*map(level, plain["index"])], names=plain["index_names"])
    return pd.DataFrame(columns, index=index if index.nlevels > 1 else index.get_level_values(0))
