"""Which of a dataset's variables are its axes, by the CF conventions and failing them by name."""

import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

from nsgp.common.extras import require
from nsgp.data.grid_mappings import mapping_names
from nsgp.data.space import names_latitude, names_longitude

Pair = tuple[Any, Any]

# For axes that have no attributes. rioxarray calls those of a rotated raster xc and yc.
_PLANE_NAMES = {"X": ("x", "xc", "easting", "rlon"), "Y": ("y", "yc", "northing", "rlat")}


def _by_convention(dataset: Any, names: Collection[Any]) -> dict[str, list[Any]]:
    """Those of `names` that CF makes an "X", a "Y", a "T", a "longitude" or a "latitude"."""
    require("cf_xarray", "Reading a grid's axes")
    # cf_xarray looks at coordinates alone, and needs only their attributes.
    marks = {name: ((), 0, dataset.variables[name].attrs) for name in names}
    probe = require("xarray", "A grid").Dataset(coords=marks).cf
    found = probe.axes | probe.coordinates
    keys = ("X", "Y", "T", "longitude", "latitude")
    return {key: [name for name in names if name in found.get(key, ())] for key in keys}


def dims_of(dataset: Any, names: Collection[Any]) -> frozenset[Any]:
    """The dimensions that some variables, or dimensions, run along."""
    known = (name for name in names if name in dataset.variables or name in dataset.dims)
    return frozenset(dim for name in known for dim in dataset[name].dims)


class Candidates(NamedTuple):
    """Pairs of variables that could place the cells, east first, with the likeliest pair first."""

    degrees: list[Pair]
    plane: list[Pair]


def candidates(dataset: Any) -> Candidates:
    """Find the possible axes, among the coordinates first, since a data variable may be named x."""
    found = _candidates(dataset, list(dataset.coords))
    if not any(found):
        found = _candidates(dataset, list(dataset.variables))
    elif not found.degrees and not mapping_names(dataset):
        # With no CRS, x and y may only count pixels, and the file has not declared its longitude.
        marked = _by_convention(dataset, list(dataset.data_vars))["longitude"]
        among_all = _candidates(dataset, list(dataset.variables)).degrees
        found = found._replace(degrees=[pair for pair in among_all if pair[0] in marked])
    # A scalar, such as a satellite's own longitude, does not place the cells of its image.
    spans = {pair: dims_of(dataset, pair) for pair in (*found.degrees, *found.plane)}
    whole = {pair for pair, dims in spans.items() if not any(dims < x for x in spans.values())}
    return Candidates(*([pair for pair in pairs if pair in whole] for pairs in found))


def _candidates(dataset: Any, names: list[Any]) -> Candidates:
    variables = dataset.variables
    names = [name for name in names if variables[name].dtype.kind in "iuf"]
    names.sort(key=lambda name: name not in dataset.dims)
    marked = _by_convention(dataset, names)

    def angles(key: str, is_named: Any) -> list[Any]:
        standard = {name: str(variables[name].attrs.get("standard_name")) for name in names}
        free = (name for name in names if not standard[name].startswith(("projection_", "grid_")))
        # An ocean model's grid has nominal axes in degrees, beside its cells' true places.
        return [*sorted(marked[key], key=lambda x: -variables[x].ndim), *filter(is_named, free)]

    def lengths(axis: str, key: str) -> list[Any]:
        named = [name for name in names if str(name).lower() in _PLANE_NAMES[axis]]
        return [*(name for name in marked[axis] if name not in marked[key]), *named]

    def pairs(east: list[Any], north: list[Any]) -> list[Pair]:
        every = dict.fromkeys(itertools.product(east, north))
        return [(x, y) for x, y in every if x != y and _match(variables[x], variables[y])]

    return Candidates(
        pairs(angles("longitude", names_longitude), angles("latitude", names_latitude)),
        pairs(lengths("X", "longitude"), lengths("Y", "latitude")),
    )


def _match(first: Any, second: Any) -> bool:
    return max(first.ndim, second.ndim) <= 1 or set(first.dims) == set(second.dims)


def without_repeats(dataset: Any) -> Any:
    """Take from the axes any dimension along which they only repeat, as WRF's do in time."""
    for pair in (pair for pairs in candidates(dataset) for pair in pairs):
        for dim in dataset[pair[0]].dims:
            variables = [dataset[name].variable for name in pair]
            least = 3 if dataset.sizes[dim] == 1 else 2  # one row of a raster is still a raster
            if variables[0].ndim >= least and all(_repeats(x, dim) for x in variables):
                firsts = (x.isel({dim: 0}) for x in variables)
                dataset = dataset.assign_coords(dict(zip(pair, firsts, strict=True)))
    return dataset


def _repeats(variable: Any, dim: Any) -> bool:
    if dim not in variable.dims:
        return False
    first = variable.isel({dim: 0})
    return first.equals(variable.isel({dim: -1})) and variable.broadcast_equals(first)


def time_axes(dataset: Any) -> list[Any]:
    """The coordinates that could be the time: only the likeliest, so one unless they tie."""
    coords = dataset.coords
    dated = [name for name, x in coords.items() if x.dtype.kind in "MO" and _holds_dates(x)]
    standard = [name for name, x in coords.items() if x.attrs.get("standard_name") == "time"]
    named = [name for name in coords if name == "time"]
    found = standard or named or _by_convention(dataset, list(coords))["T"] or dated
    # NEMO gives its time a second time, as an auxiliary coordinate.
    axes = [name for name in found if name in dataset.dims]
    return axes if standard and axes else found


def _holds_dates(coordinate: Any) -> bool:
    return coordinate.dtype.kind == "M" or hasattr(next(coordinate.values.flat, None), "year")
