"""Coordinate reference systems: what a model keeps of one, and moving points between two."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.extras import require

PREFIX = "crs."
GEOMETRY, COLUMNS = "geometry", "columns"
LONGITUDE_LATITUDE = "EPSG:4326"
_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "degree": "degrees"}
_ROUND_TRIP = 5000.0  # metres: Robinson's inverse is only about so exact


class Locations(NamedTuple):
    """Each row's easting or longitude, its northing or latitude, and their CRS if it is known."""

    x: Array
    y: Array
    crs: Any


@dataclass(frozen=True)
class Georeference:
    """The CRS of a model's coordinates. It is all text, so a fit loads without pyproj.

    Attributes:
        source: "geometry" if that gave the coordinates, or "columns" if they only agreed with it.
        wkt: The CRS. This and the rest are empty if the geometry had none.
    """

    source: str
    wkt: str = ""
    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, crs: Any, source: str) -> Self:
        if crs is None:
            return cls(source)
        name = ":".join(crs.to_authority() or ()) or crs.name
        return cls(source, crs.to_wkt(), name, unit_of(crs))

    @classmethod
    def recalled(cls, memory: Mapping[str, Any]) -> Self | None:
        if not any(key.startswith(PREFIX) for key in memory):
            return None
        return cls(*(memory[PREFIX + field.name] for field in fields(cls)))

    def to_memory(self) -> dict[str, str]:
        return {PREFIX + x.name: text for x, text in zip(fields(self), astuple(self), strict=True)}


def unit_of(crs: Any) -> str:
    unit = crs.axis_info[0].unit_name if crs.axis_info else ""
    return _UNITS.get(unit.lower(), unit)


def is_geographic(crs: Any) -> bool:
    """Whether the CRS is known, and counts in angles."""
    return crs is not None and crs.is_geographic


def read_crs(given: Any) -> Any:
    """A `pyproj.CRS` from anything that names one."""
    pyproj = require("pyproj", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"{str(given)[:80]!r} is not a coordinate reference system. Give one such as "
            "'EPSG:32632'"
        ) from error


def crs_of_model(reference: Georeference | None, geometry: str) -> Any:
    """The `pyproj.CRS` of a model's coordinates, or None. The sphere's is WGS 84 by default."""
    if reference is not None and reference.wkt:
        pyproj = require("pyproj", "This model's CRS")
        try:
            return pyproj.CRS.from_wkt(reference.wkt)
        except pyproj.exceptions.CRSError as error:
            raise ValueError(
                f"this pyproj cannot read the model's CRS, {reference.name!r}. Upgrade pyproj, or "
                "predict at a plain table of the model's coordinates"
            ) from error
    return read_crs(LONGITUDE_LATITUDE) if geometry == "sphere" else None


def differ(source: Any, target: Any) -> bool:
    """Whether both are known, and are not one CRS."""
    known = source is not None and target is not None
    return known and not source.equals(target, ignore_axis_order=True)


def _transformer(source: Any, target: Any) -> Any:
    pyproj = require("pyproj", "Reprojection")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"there is no way from the CRS {source.name!r} to {target.name!r}. If one of them "
            "is wrong, correct it with set_crs(..., allow_override=True)"
        ) from error


def reproject(locations: Locations, crs: Any) -> Locations:
    """The points in another CRS, and infinite where it has none. An unknown CRS moves nothing."""
    if not differ(locations.crs, crs):
        return locations
    moved = _transformer(locations.crs, crs).transform(locations.x, locations.y)
    x, y = np.where(on_the_globe(locations), moved, np.inf)
    return Locations(x, y, crs)


def on_the_globe(locations: Locations) -> Array:
    """A mask of the points within their map. Some projections wrap the others round silently."""
    x, y, crs = locations
    if crs is None or not crs.is_projected:
        return np.ones(len(x), bool)
    project = _transformer(crs.geodetic_crs, crs).transform
    again = project(*project(x, y, direction="INVERSE"))
    # A cylinder, whose meridians are upright, rightly goes on past its edge.
    low, high = (project([17.0, 47.0], 2 * [latitude])[0] for latitude in (0.0, 60.0))
    cylinder = np.isfinite(low).all() and np.allclose(low, high)
    miss = np.hypot(0 if cylinder else again[0] - x, again[1] - y)
    return miss * crs.axis_info[0].unit_conversion_factor < _ROUND_TRIP


def areal_scale(locations: Locations) -> Array:
    """A projection's area on the map of a square unit of the ground, at each point."""
    projection = require("pyproj", "Areas").Proj(locations.crs)
    angles = projection(locations.x, locations.y, inverse=True)
    return np.asarray(projection.get_factors(*angles).areal_scale)
