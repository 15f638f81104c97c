"""A dataset's CF grid mappings: the CRS and the transform that they give, and the axes' units."""

import contextlib
import functools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.extras import require
from nsgp.data.crs import read_crs, unit_of

_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_KEYS = _CRS_KEYS | {"GeoTransform"}
# CF's long form of the attribute grid_mapping, as in "utm: x y wgs: lat lon".
_LONG_FORM = re.compile(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?=\s|$)(?!\s*:))*)")
_UNIT = re.compile(r"([\d.]+(?:e[+-]?\d+)?)?\s*(.*)")
_RADIANS = {"rad": 1.0, "radian": 1.0, "urad": 1e-6, "microradian": 1e-6}
_SAME_UNIT = 1e-5  # files write "feet" for either kind of foot


def mapping_names(dataset: Any) -> list[Any]:
    """The names of the variables that describe a CRS or a transform."""
    return [name for name, x in dataset.variables.items() if _KEYS & set(x.attrs)]


def _cited(dataset: Any, axes: Collection[Any]) -> list[str]:
    """The mappings that the variables name for these axes."""
    found = []
    for variable in dataset.data_vars.values():
        text = str((variable.encoding | variable.attrs).get("grid_mapping", "")).strip()
        entries = _LONG_FORM.findall(text) or [(text, "")]
        found += [name for name, own in entries if not own or {*axes} <= {*own.split()}]
    return [name for name in dict.fromkeys(found) if name]


@dataclass(frozen=True)
class GridMapping:
    """What a dataset says of the CRS of two axes.

    Attributes:
        attrs: Those of the grid mapping's variable; empty if there is none.
        lost: The name of a variable that is cited but is not there, if there is no other.
    """

    attrs: dict[str, Any]
    lost: str | None = None

    @classmethod
    def of(cls, dataset: Any, axes: Collection[Any]) -> "GridMapping":
        present, cited = mapping_names(dataset), _cited(dataset, axes)
        names = [name for name in cited if name in present]
        if len({cls(dataset[name].attrs).crs() for name in names if names[1:]}) > 1:
            raise ValueError(
                f"the grid's variables have different grid mappings, {names}, for the same cells. "
                "Reproject them to one CRS, or give them all the right one with rio.write_crs"
            )
        if names or present:
            return cls(dict(dataset[(names or present)[0]].attrs))
        # rioxarray also reads the attribute that older readers wrote.
        for owner in (dataset, *dataset.data_vars.values()):
            if "crs" in owner.attrs:
                with contextlib.suppress(ValueError):
                    return cls({"crs_wkt": read_crs(owner.attrs["crs"]).to_wkt()})
        return cls({}, next(iter(cited), None))

    def crs(self, units: Any = None) -> Any:
        """A `pyproj.CRS`, or None. CF gives a false origin in the axes' `units`."""
        if self.attrs.keys().isdisjoint(_CRS_KEYS):
            return None
        if text := self.attrs.get("crs_wkt") or self.attrs.get("spatial_ref"):
            return read_crs(text)
        pyproj, attrs = require("pyproj", "A grid's CRS"), dict(self.attrs)
        try:
            for key in {"false_easting", "false_northing"} & attrs.keys():
                attrs[key] = attrs[key] * (_size(units, _lengths()) or 1.0)
            return pyproj.CRS.from_cf(attrs)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"the grid's mapping {attrs['grid_mapping_name']!r} cannot be read ({error!r}). "
                "Give the grid its CRS with grid.rio.write_crs(...)"
            ) from error

    @property
    def transform(self) -> Array | None:
        """GDAL's, (3, 2): the first cell's outer corner, and the steps of a column and a row."""
        terms = np.array(re.findall(r"[-+\d.e]+", str(self.attrs.get("GeoTransform", "")).lower()))
        return terms.astype(float).reshape(2, 3).T if len(terms) == 6 else None


@functools.cache
def _lengths() -> dict[str, float]:
    """Each unit of length in metres, by the names that `_size` looks up."""
    units = require("pyproj", "A grid's units").get_units_map(category="linear").values()
    named = ((name, unit) for unit in units for name in (unit.name, unit.proj_short_name) if name)
    return {_plain(name): unit.conv_factor for name, unit in named}


def _plain(unit: str) -> str:
    spelt = unit.lower().replace("_", " ").replace("meter", "metre").replace("feet", "foot")
    return spelt.removesuffix("s")


def _size(units: Any, known: dict[str, float]) -> float | None:
    """The size of a unit such as "km" or "0.3048 metre", if it is among the `known`."""
    factor, name = _UNIT.match(str(units).strip().lower()).groups()  # type: ignore[union-attr]
    return float(factor or 1) * known[_plain(name)] if _plain(name) in known else None


def scale_of(name: Any, units: Any, crs: Any) -> float:
    """What an axis's values are multiplied by, to be in the unit of `crs`."""
    if crs is None or not crs.axis_info:
        return 1.0
    own, angle = crs.axis_info[0].unit_conversion_factor, _size(units, _RADIANS)
    if crs.is_geographic:
        size = None if _size(units, _lengths()) else angle or own
    elif angle:
        # A geostationary imager's scan angles are its projection's metres over its height.
        size = angle * crs.to_cf().get("perspective_point_height", 0)
    else:
        size = None if str(units).lower().startswith("deg") else _size(units, _lengths()) or own
    if not size:
        raise ValueError(
            f"the grid's axis {name!r} is in {units}, but the CRS {crs.name!r} counts in "
            f"{unit_of(crs)}. Give the grid its own CRS, with grid.rio.write_crs(...) or by "
            "opening its file with decode_coords='all'; or correct the axis's attribute 'units'"
        )
    return 1.0 if math.isclose(size, own, rel_tol=_SAME_UNIT) else size / own
