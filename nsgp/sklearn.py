"""`Model.auto` as a scikit-learn estimator. It needs scikit-learn 1.6 or later."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.automatic.redundancy import informative_columns
from nsgp.common.arguments import Array, require_rows, suggest, whole_number
from nsgp.common.extras import require
from nsgp.data.columns import as_frame
from nsgp.data.located import holds
from nsgp.families.base import Family
from nsgp.model import Model
from nsgp.processes.gp import as_columns, summed
from nsgp.processes.groups import Groups
from nsgp.processes.sum import Known, summands

require("sklearn", "nsgp.sklearn")

from sklearn import base, utils  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["SpatialRegressor"]

# A joint prediction's first draw always has the same parameters, so `sample_y` makes at least this
# many and picks among them at random.
_LEAST_JOINT_DRAWS = 16
_KEEP_NAMES = (
    "If an earlier step of a pipeline made it an array, call "
    "pipeline.set_output(transform='pandas')"
)


class SpatialRegressor(base.RegressorMixin, base.BaseEstimator):
    """A scikit-learn regressor that fits `Model.auto(...).approximate()`.

    The columns of X are covariates, numeric or categorical, except for the coordinates, the time,
    any geometry, and those that `family` or `options` give another role, such as an exposure or
    a grouping. A covariate that is constant, or linear in the others, is left out. X and y are
    paired by position, and may have no missing values. An array's columns are named "x0", "x1" and
    so on.

    Args:
        coords: The coordinate columns, by name or by position. By default, a GeoDataFrame's
            geometry with its CRS, or else the first two columns that have no other role. A
            DataFrame with more such columns, and no geometry, needs them named.
        time: The column of dates or numbers, by name or by position; see `Model`.
        geometry: "euclidean", or "sphere" for longitude and latitude in degrees. By default the
            plane, unless the coordinates come from a geometry with a geographic CRS.
        family: The response's distribution, such as `nsgp.Poisson("area")`. By default, normal.
        options: Any other keywords of `Model.auto`, such as `{"smoothness": 1.5}`. With
            "covariates" among them, those are used as they stand, and no other columns.
        draws: How many posterior draws the fit keeps.
        random_state: An integer, which is `approximate`'s seed; a `RandomState`; or None for
            NumPy's global one. Once fitted, the estimator always predicts the same.

    Attributes:
        fit_: The `Fit`, for `describe()`, quantiles, scores and plots.
        coords_: The names of the coordinate columns, or None if the geometry gave them.
        covariates_: The names of the covariates that were used.
        n_features_in_: How many columns X has, apart from any geometry.
        feature_names_in_: Their names, if X was a DataFrame whose names are all text.
    """

    def __init__(
        self,
        coords: Sequence[str | int] | str | int | None = None,
        *,
        time: str | int | None = None,
        geometry: str | None = None,
        family: Family | str | None = None,
        options: Mapping[str, Any] | None = None,
        draws: int = 1000,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.time = time
        self.geometry = geometry
        self.family = family
        self.options = options
        self.draws = draws
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit to X, a DataFrame or an array of shape (n, columns), and y, of shape (n,)."""
        self.__dict__.pop("fit_", None)  # if this fails, the last fit must not meet new columns
        draws, seed = whole_number(self.draws, "draws"), _seed(self.random_state)
        table, shapes = self._read(X, reset=True)
        response = getattr(y, "name", None)
        values = _response_values(y, table)
        keywords = self._keywords(table)
        roles = _other_roles(keywords)
        coords = self._coordinates(table, shapes, roles)
        if "covariates" not in keywords:
            taken = {*roles, *(_copies_of(shapes, table) if coords is None else coords)}
            others = [name for name in table if name not in taken]
            _require_complete(table, others)
            keywords["covariates"] = informative_columns(table[others])
        covariates = keywords["covariates"]
        self.covariates_ = [covariates] if isinstance(covariates, str) else list(covariates or ())
        self.coords_, self._names = coords, list(table)
        used = {*roles, *(coords or ()), *self.covariates_}
        self._used = [name for name in table if name in used]
        _require_complete(table, self._used)
        table = _with_geometry(table, shapes)
        response = _unused(response if isinstance(response, str) else "target", table)
        table[response] = values
        model = Model.auto(table, response, coords, **keywords)
        self._prediction_seed = seed
        self.fit_ = model.approximate(draws, seed=seed, progress=False)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the posterior predictive mean, (n,), in the units of y.

        With `return_std`, also the SD of a new observation, (n,), which includes the nugget and
        the doubt in the parameters. For the field alone, use `fit_.predict(X, target="mean")`.
        """
        table = self._new_table(X)
        found = self.fit_.predict(table, seed=self._prediction_seed, progress=False)
        return (found.mean, found.sd) if return_std else found.mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Return draws of new observations, (n, n_samples). Each column is joint over the rows.

        `random_state` is an integer, a `RandomState`, or None for NumPy's global one.
        """
        table, seed = self._new_table(X), _seed(random_state)
        count = max(whole_number(n_samples, "n_samples"), _LEAST_JOINT_DRAWS)
        draws = self.fit_.predict(table, joint=True, draws=count, seed=seed, progress=False).draws
        return draws[np.random.default_rng(seed).permutation(count)[:n_samples]].T

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _read(self, X: Any, reset: bool) -> tuple[pd.DataFrame, pd.Series | None]:
        """A new table of X's columns under their names here, and apart from it any geometry."""
        table, shapes = _split_geometry(_as_table(X))
        validation.validate_data(self, table, skip_check_array=True, reset=reset)
        if not reset:
            return table.set_axis(self._names, axis=1), shapes
        named = hasattr(self, "feature_names_in_")
        names = table.columns if named else [f"x{i}" for i in range(table.shape[1])]
        return table.set_axis(names, axis=1), shapes

    def _new_table(self, X: Any) -> pd.DataFrame:
        validation.check_is_fitted(self)
        table, shapes = self._read(X, reset=False)
        if self.coords_ is None and not _has_geometry_dtype(shapes):
            raise ValueError(
                "X has no geometry, from which the training data's coordinates came. Give a "
                f"GeoDataFrame. {_KEEP_NAMES}"
            )
        _require_complete(table, self._used)
        return _with_geometry(table, shapes)

    def _keywords(self, table: pd.DataFrame) -> dict[str, Any]:
        if not isinstance(self.options, Mapping | None):
            raise TypeError(
                "options must be a dict of Model.auto's keywords, such as {'smoothness': 1.5}, "
                f"not {self.options!r}"
            )
        keywords = dict(self.options or {})
        if repeated := keywords.keys() & {"coords", "time", "geometry", "family"}:
            name = min(repeated)
            raise TypeError(f"give {name} as SpatialRegressor({name}=...), and not among options")
        time = None if self.time is None else self._column(self.time, table, "time")
        own = {"time": time, "geometry": self.geometry, "family": self.family}
        return keywords | {name: value for name, value in own.items() if value is not None}

    def _coordinates(
        self, table: pd.DataFrame, shapes: pd.Series | None, roles: list[Any]
    ) -> list[str] | None:
        if self.coords is not None:
            keys: Any = self.coords
            keys = [keys] if isinstance(keys, str) or not np.iterable(keys) else keys
            return [self._column(key, table, "coords") for key in keys]
        if _has_geometry_dtype(shapes):
            return None
        if shapes is not None:
            raise ValueError(
                f"X holds geometries that have lost their CRS. Give a GeoDataFrame. {_KEEP_NAMES}"
            )
        free = [name for name in table if name not in roles]
        if len(free) > 2 and hasattr(self, "feature_names_in_"):
            raise ValueError(
                "X has no geometry, so say which of its columns are the coordinates, as in "
                f"SpatialRegressor(coords={free[:2]}). It has {free[:20]}"
            )
        return free[:2]

    def _column(self, key: Any, table: pd.DataFrame, argument: str) -> str:
        """The name of the column that `key` names or counts."""
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            if not -(width := table.shape[1]) <= int(key) < width:
                raise ValueError(
                    f"{argument} asks for column {key}, but X has n_features = {width}. Count "
                    "positions from 0, leaving out any geometry"
                )
            return table.columns[key]
        if not isinstance(key, str):
            raise TypeError(f"{argument} takes names or positions of columns, not {key!r}")
        if not hasattr(self, "feature_names_in_"):
            raise ValueError(
                f"{argument} asks for the column {key!r}, but X has no column names. "
                f"{_KEEP_NAMES}; or give positions, as in coords=[0, 1]"
            )
        if key not in table:
            advice = suggest(key, table)
            if prefixed := [name for name in table if name.endswith(f"__{key}")]:
                advice = (
                    f"Use {prefixed[0]!r}, or give the ColumnTransformer that renamed it "
                    "verbose_feature_names_out=False."
                )
            raise ValueError(f"{argument} asks for the column {key!r}, which X lacks. {advice}")
        return key


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return whole_number(random_state, "random_state", 0)
    return int(utils.check_random_state(random_state).randint(2**31 - 1))


def _as_table(X: Any) -> pd.DataFrame:
    """An array of objects, as a ColumnTransformer hands on, keeps its text, dates and geometry."""
    if isinstance(X, pd.Series) and _has_geometry_dtype(X):
        X = X.to_frame("geometry")
    if isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas"):
        if not (table := as_frame(X)).size:
            raise ValueError(f"X has shape {table.shape}. Give it at least one row and one column")
        if table.columns.has_duplicates:
            name = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"X has several columns named {name!r}. Rename or drop all but one")
        return table
    table = pd.DataFrame(utils.check_array(X, dtype=None, ensure_all_finite=False, input_name="X"))
    for name, column in table.items():
        if pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer") and not (
            _holds_shapes(column) or any(isinstance(value, str) for value in column)
        ):
            table[name] = column.to_numpy(float)
    return table.infer_objects()


def _has_geometry_dtype(column: pd.Series | None) -> bool:
    return column is not None and column.dtype.name == "geometry"


def _holds_shapes(column: pd.Series) -> bool:
    return _has_geometry_dtype(column) or hasattr(column.iloc[0], "geom_type")


def _split_geometry(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series | None]:
    """The other columns, and the active geometry or else the first."""
    names = [name for name, column in table.items() if _holds_shapes(column)]
    if not names:
        return table, None
    active = getattr(table, "active_geometry_name", None)
    return pd.DataFrame(table.drop(columns=names)), table[active if active in names else names[0]]


def _with_geometry(table: pd.DataFrame, shapes: pd.Series | None) -> pd.DataFrame:
    """A transformer's DataFrame holds a geometry and its CRS, but is no longer a GeoDataFrame."""
    if shapes is None or not _has_geometry_dtype(shapes):
        return table
    name = _unused("geometry", table)
    geopandas = require("geopandas", "A geometry column")
    return geopandas.GeoDataFrame(table.assign(**{name: shapes.array}), geometry=name)


def _copies_of(shapes: Any, table: pd.DataFrame) -> list[str]:
    """The columns that repeat the geometry's coordinates, as those that it was made from do."""
    axes = shapes.array.bounds[:, :2].T
    return [name for name in table if any(holds(table, name, axis) for axis in axes)]


def _unused(name: str, table: pd.DataFrame) -> str:
    while name in table:
        name += "_"
    return name


def _response_values(y: Any, table: pd.DataFrame) -> Array:
    if y is None:
        raise ValueError(
            "SpatialRegressor requires y to be passed, but the target y is None. Call fit(X, y)"
        )
    values = utils.check_array(y, dtype=float, ensure_2d=False, input_name="y")
    utils.check_consistent_length(table, values)
    return utils.column_or_1d(values, warn=True)


def _other_roles(keywords: Mapping[str, Any]) -> list[Any]:
    """The columns that the model reads as something other than coordinates or covariates."""
    names = [keywords.get("time"), keywords.get("outliers")]
    parts, given = list(keywords.values()), keywords.get("covariance")
    if keywords.get("replicates") is not None:
        names += as_columns(keywords["replicates"], "replicates")
    for gp in () if given is None else summed(given):
        names += [*(gp.axes or ()), *(gp.within or ()), gp.by]
        parts += [gp.sd]
    for term in (term for part in parts for term in summands(part)):
        names += [term.value] if isinstance(term, Known) else []
        names += term.columns if isinstance(term, Groups) else []
    if isinstance(family := keywords.get("family"), Family):
        names += family.columns().values()
    return [name for name in names if isinstance(name, str)]


def _require_complete(table: pd.DataFrame, names: Sequence[str]) -> None:
    for name in names:
        bad = (column := table[name]).isna().to_numpy()
        if column.dtype.kind == "f":
            bad = ~np.isfinite(column.to_numpy(float, na_value=np.nan))
        message = f"X has missing (NaN) or infinite values in column {name!r}"
        advice = "Fill them, as SimpleImputer does, or drop those rows or the column"
        require_rows(~bad, message, table.index, advice)
