"""Which of a grid's dimensions a model has a use for, and warnings about the others."""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from nsgp.data import axes
from nsgp.data.datasets import INSIDE, as_dataset, decoded, from_mask, is_grid, to_dataset
from nsgp.data.space import Space
from nsgp.errors import DataWarning, MissingColumn, warn


def _spans(dataset: Any) -> list[frozenset[Any]]:
    """The dimensions of each grid in a dataset. A staggered one has several."""
    found = axes.candidates(dataset)
    return list(dict.fromkeys(axes.dims_of(dataset, x) for x in (*found.plane, *found.degrees)))


def _listed(dims: Collection[Any]) -> list[Any]:
    return sorted(dims, key=str)


def _place_dims(
    dataset: Any, spans: list[Any], coords: Collection[Any], by_axes: bool, needed: Collection[Any]
) -> Any:
    """The dimensions that the cells' places run along, if they can be told."""
    named = all(name in dataset.variables or name in dataset.dims for name in coords)
    if named and not (by_axes and spans):
        return axes.dims_of(dataset, coords)
    for names in (needed, dataset.data_vars):
        used = [x for x in spans if any(x <= axes.dims_of(dataset, [name]) for name in names)]
        if used:
            break
    if len(used := used or spans) > 1:
        raise ValueError(
            f"the grid has variables on the dimensions {_listed(used[0])}, and others on "
            f"{_listed(used[1])}. If those are the same cells, as after rio.reproject_match, "
            "rename one pair of dimensions to the other before joining them. Otherwise select the "
            "variables of one"
        )
    return used[0] if used else None


def time_in(dataset: Any, name: Any) -> Any:
    """The variable that gives a model's time, `name`: its namesake, or else the time axis."""
    if name is None or name in dataset.variables or name in dataset.dims:
        return name
    if len(found := axes.time_axes(dataset)) > 1:
        raise ValueError(
            f"the grid has no {name!r}, the model's time, and any of {found} could be it. Say "
            f"which, as with grid.rename({found[0]}={name!r})"
        )
    return found[0] if found else name


def for_prediction(
    table: Any, space: Space, by_axes: bool, columns: Collection[Any], response: Any
) -> Any:
    """A grid without the dimensions that are not its cells', such as a legend's.

    A dimension is used if the places or a variable that the model reads run along it. An unused one
    is kept, with a warning, if the caller is likely to expect it in the result; see `_expected`.
    Any other is left out.

    Args:
        table: Any table to predict. All but a grid are returned as they are.
        space: The model's.
        by_axes: Whether the model took its coordinates from a geometry, and not by their names.
        columns: Those that the model reads.
        response: Its name.
    """
    if not is_grid(table):
        return table
    dataset = axes.without_repeats(as_dataset(table))
    _notice_forecast(dataset, space.time)
    read = {*columns, time_in(dataset, space.time)} - {*space.columns}
    needed, spans = read | {INSIDE, response}, _spans(dataset)
    if (place := _place_dims(dataset, spans, space.columns, by_axes, needed)) is None:
        return table
    other_grids = _dims_of_other_grids(dataset, spans, place, needed)
    maps = [set(x.dims) for x in dataset.data_vars.values() if place <= set(x.dims)]
    expected, dropped = _expected(dataset, maps, response), []
    for dim in _unused(dataset, place | axes.dims_of(dataset, read)):
        if dim in expected:
            warn(
                f"The model does not use the grid's dimension {dim!r}, so its "
                f"{dataset.sizes[dim]:,} layers get the same prediction. Select one layer, or fit "
                f"a model that has {dim!r} as its time, a coordinate or a covariate",
                DataWarning,
            )
            continue
        dropped.append(dim)
        # A legend, a palette or another grid's axis says nothing of these cells.
        numbered = dim in dataset.coords and dataset[dim].dtype.kind in "iufmM"
        if dim not in other_grids and (numbered or any(dim in dims for dims in maps)):
            warn(
                f"The model does not use the grid's dimension {dim!r}, so the prediction leaves it "
                f"out. grid.drop_dims({dim!r}) does so without this warning",
                DataWarning,
            )
    if not dropped:
        return table
    places = {name: x.variable for name, x in dataset.coords.items() if {*x.dims} <= place}
    return to_dataset(table).assign_coords(places).drop_dims(dropped)


def _expected(dataset: Any, maps: list[set[Any]], response: Any) -> frozenset[Any]:
    """The dimensions of time, of the mask, of the response to compare with, and of all the maps."""
    shared = set.intersection(*maps) if maps else set()
    return axes.dims_of(dataset, [*axes.time_axes(dataset), INSIDE, response, *shared])


def _dims_of_other_grids(
    dataset: Any, spans: list[Any], place: frozenset[Any], needed: Collection[Any]
) -> set[Any]:
    """The dimensions of other grids than that of `place`. No `needed` variable may have one."""
    others = set().union(*(x for x in spans if not (x <= place or place <= x))) - place
    for name in needed:
        if others & (dims := axes.dims_of(dataset, [name])):
            raise ValueError(
                f"{name!r} has the dimensions {_listed(dims)}, but the cells have "
                f"{_listed(place)}. Put it on those cells, and give its dimensions their names"
            )
    return others


def _notice_forecast(dataset: Any, time: Any) -> None:
    notes = dataset[time].attrs if time in dataset.variables else {}
    if notes.get("standard_name") != "forecast_reference_time":
        return
    valid = [name for name in axes.time_axes(dataset) if name != time]
    if valid and not dataset[time].variable.broadcast_equals(dataset[valid[0]].variable):
        warn(
            f"The prediction is for the grid's {time!r}, which is when a forecast was issued. For "
            f"{valid[0]!r} instead, give {time!r} another name",
            DataWarning,
        )


def _unused(dataset: Any, used: Collection[Any]) -> list[Any]:
    return [dim for dim, size in dataset.sizes.items() if dim not in used and size > 1]


@contextlib.contextmanager
def for_training(table: Any, response: Any) -> Iterator[Any]:
    """A training Dataset with a row for each value of the response that is `inside`.

    It explains the absence of a variable that it had to leave out, if the block asks for one.
    """
    if not is_grid(table) or response not in getattr(table, "data_vars", ()):
        yield table
        return
    # Another variable's dimension would repeat each value, as if it had been measured again.
    extra = [dim for dim in table.sizes if dim not in table[response].dims]
    cells = table.squeeze([dim for dim in extra if table.sizes[dim] == 1])
    cells = cells.drop_dims(extra, errors="ignore")
    mask = table.data_vars.get(INSIDE) if response != INSIDE else None
    masked = mask is not None and (mask.dtype == bool or from_mask(mask))
    if masked and INSIDE not in cells:
        raise _apart(table, INSIDE, response)
    if masked:
        cells = cells.assign({response: decoded(cells[response]).where(cells[INSIDE] == 1)})
    try:
        yield cells
    except MissingColumn as error:
        if error.column in table.variables:
            raise _apart(table, error.column, response) from None
        raise


def _apart(table: Any, name: Any, response: Any) -> ValueError:
    return ValueError(
        f"{name!r} has the dimensions {list(table[name].dims)}, but the response {response!r} has "
        f"only {list(table[response].dims)}. Select or average {name!r} along the others, or if "
        "they are the response's under other names, rename them"
    )


def notice_pooling(table: Any, space: Space, by_axes: bool, columns: Collection[Any]) -> None:
    """Warn of a training grid's dimensions along which rows pass for repeats at one site."""
    if not is_grid(table):
        return
    dataset = axes.without_repeats(as_dataset(table))
    place = _place_dims(dataset, _spans(dataset), space.columns, by_axes, ()) or frozenset()
    # A covariate that is a map in each layer does not give each layer a field of its own.
    spans = (axes.dims_of(dataset, [name]) for name in columns)
    used = place.union(axes.dims_of(dataset, [space.time]), *(x for x in spans if not x & place))
    for dim in _unused(dataset, used):
        warn(
            f"The model does not use the grid's dimension {dim!r}, so its {dataset.sizes[dim]:,} "
            f"layers are pooled as repeated measurements of one field. Pass time={dim!r} if it is "
            "a time, name it among coords= or the covariates, or select one layer",
            DataWarning,
        )
