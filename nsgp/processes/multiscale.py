"""A constant, covariates and bumps at several resolutions, each group with a learnt scale."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array, require_memory, whole_number
from nsgp.data.columns import column_names
from nsgp.data.formulas import sum_of
from nsgp.data.scores import Scores
from nsgp.data.sites import Sites, design_of, frame_of, unlocate
from nsgp.priors import Gamma, Normal, Prior, Saturating, check_prior, constrain
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.gap_filling import GapFilling
from nsgp.spatial.bumps import Bumps, SparseBasis, bumps
from nsgp.spatial.clusters import kmeans
from nsgp.spatial.stations import Stations
from nsgp.spatial.support import support

KNOTS = (8, 30, 100, 300, 1000, 3000)
STATIONS = "stations"  # the label of their scale
_MATRICES = 8  # with a row and a column for each weight, that a fit holds at once
# The rows from which each level is a default. With fewer, it adds time and no accuracy.
_ROWS_FOR_LEVEL = (0, 240, 1000, 25_000)
# A scale's prior mean, over its field's spread: 0.2 for a log SD.
_SCALE_SHARE = 1 / 7.5
_FIRST_SCORE = 1.4  # in a scale's prior: by default, that gives the mean's the response's SD
_SITES_A_KNOT, _LEAST_SITES = 20, 3000  # a sample that places knots as well as all sites would
# A bounded field's scale: its half-normal SD and its limit, over the spread. With larger scales,
# weights that nearly cancel mimic detail that is finer than the knots, and run wild off the data.
_HALF_NORMAL_SHARE, _LIMIT_SHARE = 1 / 6, 0.4
_LEAST_SPREAD = 1.5  # a log SD's: a field whose constant is held in more tightly may vary as much
_REFERENCES = 100  # training sites, from which gaps are filled
_NUGGET_BEND = 6.6  # below the log nugget's centre. Its least value is one lower still.
# A vast SD lets slight changes of the other fields act as a mean, all the more if the mean's own
# constant lies far from the data. So the priors of both constants are narrow.
_MEAN_SHARE, LOG_SD_SPREAD = 1 / 6, 0.75


class _Level(NamedTuple):
    name: str
    labels: list[str]
    basis: SparseBasis
    in_time: bool = False

    def at(self, sites: Sites, compressed: bool = False) -> Any:
        points = sites.scaled_time if self.in_time else sites.scaled
        assert points is not None
        return self.basis.matrix(points) if compressed else self.basis.operator(points)


def default_levels(rows: int) -> int:
    return sum(rows >= least for least in _ROWS_FOR_LEVEL)


class Multiscale(ParameterProcess):
    """`field(s) = constant + sum_g scales[g] B_g(s) weights_g`, with weights that are N(0, 1).

    One group g holds the standardised covariates. Except in the mean, they are kept within their
    training range. Each other group is a level of bumps `(1 - |s - knot|^2 / radius^2)^3` on
    k-means knots, which reach twice the knots' spacing and are zero beyond. Far from the data, only
    the constant and the covariates remain. A scale is about the SD of its level, or a slope for one
    SD of a covariate, on the real (link) scale. It falls towards zero unless the data ask for it.

    The parameters are the number `constant`, `scales`, (groups,), and `weights`, with an entry for
    each covariate term, knot and station. `Constant` lists each field's centre and spread.

    Args:
        covariates: Names of columns, numeric or categorical, or formula terms such as "log(depth)".
        levels: How many of the levels of 8, 30, 100, 300, 1,000 and 3,000 knots to use, or each
            level's number of knots. By default one, and one more from 240, 1,000 and 25,000 rows.
            Levels stop once every distinct site is a knot. A level of one knot is flat: a constant
            with a learnt scale.
        constant: A prior or a fixed number, on the real scale. By default `Normal(centre, spread)`.
        scales: The prior of each scale. By default `Gamma(1, 7.5 / spread)`: exponential, with a
            mean of 0.2 in a log SD and 0.4 in a log squared range.
        time_levels: As `levels`, for bumps along a model's time that are the same at all places. As
            they fade beyond the last time, predictions make up the mean's lost variance.
        stations: For the mean or the nugget: whether each distinct training place has a weight of
            its own, which lasts through time. At any other place that effect is unknown, and
            predictions have its variance.
    """

    exact_hints = unimodal = True

    def __init__(
        self,
        covariates: Sequence[str] | str = (),
        levels: int | Sequence[int] | None = None,
        *,
        constant: Prior | float | None = None,
        scales: Prior | None = None,
        time_levels: int | Sequence[int] = 0,
        stations: bool = False,
    ) -> None:
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        if levels is not None:
            _knot_counts(levels)
        _knot_counts(time_levels)
        if not isinstance(stations, bool | np.bool_):
            raise TypeError(
                f"stations must be True or False, not {stations!r}: a station is known by its "
                "coordinates"
            )
        self.levels, self.constant, self.scales = levels, constant, scales
        self.time_levels, self.stations = time_levels, stations

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        groups = self._learn_covariates(context) if self.covariates else {}
        self._levels = [*self._in_space(context), *self._in_time(context)]
        self._levels += [_at_stations(context)] if self.stations else []
        groups |= {level.name: level.labels for level in self._levels}
        self._sizes = [len(labels) for labels in groups.values()]
        self._group = np.repeat(np.arange(len(groups)), self._sizes)
        declared = self._declare_constant(context)
        if groups:
            prior = self._default_scales(context) if self.scales is None else self.scales
            prior = check_prior(prior, f"{context.name}.scales", 0)
            initial = None
            # Left out at first, stations' effects can pass for a very long range in time, and
            # strong covariates for a large SD.
            early = np.isin(list(groups), ["covariates", STATIONS])
            if context.name == "mean" and early.any():
                initial = constrain(prior, _FIRST_SCORE * early)
            declared["scales"] = Parameter(prior, len(groups), initial=initial, labels=list(groups))
            declared["weights"] = Parameter(
                Normal(0, 1),
                len(self._group),
                labels=[label for labels in groups.values() for label in labels],
                latent=True,
                scaled_by=("scales", self._group.tolist()),
            )
        return declared

    def _default_scales(self, context: Context) -> Prior:
        return Gamma(1, 1 / (_SCALE_SHARE * context.spread))

    def _declare_constant(self, context: Context) -> dict[str, Parameter]:
        role, given = f"{context.name}.constant", self.constant
        if isinstance(given, numbers.Real):
            if not math.isfinite(given):
                raise ValueError(f"{role} must be finite, not {given!r}")
            return {}
        prior = Normal(context.center, context.spread) if given is None else given
        scale = context.spread / 2
        return {
            "constant": Parameter(check_prior(prior, role), initial=context.center, scale=scale)
        }

    def _learn_covariates(self, context: Context) -> dict[str, list[str]]:
        """The labels of their weights, by group."""
        sites = context.sites
        self._formula = sum_of(self.covariates, column_names(frame_of(sites)))
        design = design_of(sites, self._formula)
        self._standardizer = design.standardizer[:, ~design.intercept]
        training = design.training @ self._standardizer
        # A mean extrapolates as any regression does; behind an exponential, that would overflow.
        ends = training.min(axis=0), training.max(axis=0)
        self._limits = (-np.inf, np.inf) if context.name == "mean" else ends
        terms = [design.terms[i] for i in np.flatnonzero(~design.intercept)]
        return {"covariates": terms} if terms else {}

    def _covariate_blocks(self, sites: Sites) -> list[Array]:
        standard = sites.design(self._formula) @ self._standardizer
        return [np.minimum(np.maximum(standard, self._limits[0]), self._limits[1])]

    def _in_space(self, context: Context) -> Iterator[_Level]:
        def counts() -> Sequence[int]:
            rows = len(context.sites)
            return _knot_counts(default_levels(rows) if self.levels is None else self.levels)

        wanted = context.remember("levels.knots", counts)
        for knots in _growing(_knots(context, int(count)) for count in wanted):
            name = f"{len(knots)} knots" if len(knots) > 1 else "flat"
            yield _Level(name, [f"{i} of {len(knots)}" for i in range(len(knots))], bumps(knots))

    def _in_time(self, context: Context) -> Iterator[_Level]:
        for knots in _growing(_time_knots(context, n) for n in _knot_counts(self.time_levels)):
            labels = [f"{i} of {len(knots)} in time" for i in range(len(knots))]
            yield _Level(f"{len(knots)} knots in time", labels, bumps(knots), in_time=True)

    def _blocks(self, sites: Sites, compressed: bool = False) -> list[Any]:
        """Each group's B."""
        blocks = [level.at(sites, compressed) for level in self._levels]
        return blocks if len(blocks) == len(self._sizes) else self._covariate_blocks(sites) + blocks

    def _products(self, values: Values) -> Array:
        return values["scales"][self._group] * values["weights"]

    def evaluate(self, values: Values, sites: Sites) -> Array:
        field = np.full(len(sites), values.get("constant", self.constant), float)
        if self._sizes and values["weights"].any():
            products, end = self._products(values), 0
            for block, size in zip(self._blocks(sites), self._sizes, strict=True):
                field += block @ products[end : (end := end + size)]
        return field

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        derivatives = {"constant": cotangent.sum()}
        if self._sizes:
            products = np.concatenate([cotangent @ block for block in self._blocks(sites)])
            derivatives["weights"] = values["scales"][self._group] * products
            derivatives["scales"] = np.bincount(self._group, values["weights"] * products)
        return {name: derivatives[name] for name in values}

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        return self.sparse_basis(values, sites, name).toarray()

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        blocks = map(sparse.csr_array, self._blocks(sites, compressed=True))
        matrix = sparse.hstack(list(blocks), format="csr")
        data = matrix.data * values["scales"][self._group][matrix.indices]
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)

    def unseen(self, values: Values, sites: Sites) -> Iterator[tuple[Array, Array]]:
        for level, scale in zip(self._levels[::-1], values.get("scales", [])[::-1], strict=False):
            if level.name == STATIONS:
                yield scale * (np.diff(level.at(sites, compressed=True).indptr) == 0), sites.coords
            elif level.in_time and (times := sites.scaled_time) is not None:
                yield scale * _faded(level.basis, times), np.floor(times * len(level.labels))


class BoundedMultiscale(Multiscale):
    """A `Multiscale` field that stays within what the training data support. `Model.auto` uses it.

    It has the same parameters, and differs in these ways.

    - **Gaps.** At a new site, the sum of the bumps is held within its range over up to 3,000
      training sites, widened by a tenth at each end. It keeps a share `(1 - t^2)^3`, where t rises
      from 0 to 1 as the distance to the nearest training site goes from a fifth of the finest
      bumps' radius to all of it. The rest goes to an inverse-distance average of that sum at up to
      100 training sites; for the SD and the nugget, variances are averaged. In the mean,
      predictions gain twice the variance of the values that were averaged. Levels in time are
      treated alike.
    - **Covariates** enter by their normal scores, `Phi^-1(share of training rows below x)`, kept
      between -2 and 2. So a long tail needs no logarithm. The mean has two groups, "covariates" as
      they stand and their unbounded "scores". Both carry on beyond the training range, by
      `W asinh(excess / W)` for a W of twice that range.
    - **Priors.** Except in the mean, a scale is by default `L tanh(h / L)` for a half-normal h. For
      a log SD or a shape, h has an SD of 0.25 and the limit L is 0.6; for a range, both grow with
      its spread. The constant of the mean is `Normal(m, s / 2)`, and that of the log SD
      `Normal(log s, 0.75)`, for the m and s of `Constant`.
    - **The nugget** bends away from zero below `s / 3,700`, and is never under `s / 10,000`. So
      smooth data without noise cannot make the covariance singular.

    Args:
        covariates: Names of columns, numeric or categorical, or formula terms.
        levels: How many levels of bumps to use, or each one's number of knots, as in `Multiscale`.
        constant: A prior or a fixed number, on the real scale.
        scales: The prior of each scale.
        time_levels: As `levels`, along a model's time.
        stations: For the mean or the nugget: whether each training place has a weight of its own.
    """

    exact_hints = unimodal = True

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        self._slot = context.name
        self._bend = context.center - _NUGGET_BEND if self._slot == "nugget" else -math.inf
        declared = super().parameters(context)
        ends = np.cumsum([0, *self._sizes])[len(self._sizes) - len(self._levels) :]
        places = list(zip(self._levels, map(slice, ends, ends[1:]), strict=True))
        self._fillings = []
        for in_time, points in enumerate([context.sites.scaled, context.sites.scaled_time]):
            levels = [(x.basis, own) for x, own in places if x.in_time == in_time]
            bumpy = [(basis, own) for basis, own in levels if isinstance(basis, Bumps)]
            if points is not None and bumpy and len(bumpy[-1][0].knots) > 1:
                centres = (_time_knots if in_time else _knots)(context, _REFERENCES)
                known = support(points.reshape(len(points), -1), centres)
                of_sd = self._slot in ("sd", "nugget")
                self._fillings.append(GapFilling(bumpy, known, bool(in_time), of_sd))
        return declared

    def _default_scales(self, context: Context) -> Prior:
        if self._slot == "mean":
            return super()._default_scales(context)
        spread = max(context.spread, _LEAST_SPREAD)
        return Saturating(_HALF_NORMAL_SHARE * spread, _LIMIT_SHARE * spread)

    def _declare_constant(self, context: Context) -> dict[str, Parameter]:
        spreads = {"mean": _MEAN_SHARE * context.spread, "sd": LOG_SD_SPREAD}
        return super()._declare_constant(
            replace(context, spread=spreads.get(self._slot, context.spread))
        )

    def _learn_covariates(self, context: Context) -> dict[str, list[str]]:
        formula = sum_of(self.covariates, column_names(frame_of(context.sites)))
        if (design := design_of(context.sites, formula)).intercept.all():
            return {}
        self._scores = scores = Scores(design)
        groups = {"covariates": scores.terms}
        if self._slot == "mean" and scores.ranked.any():
            groups["scores"] = [f"score of {x}" for x in np.compress(scores.ranked, scores.terms)]
        return groups

    def _covariate_blocks(self, sites: Sites) -> list[Array]:
        if self._slot != "mean":
            return [self._scores.bounded(sites)]
        return [block for block in self._scores.extrapolated(sites) if block.shape[1]]

    def _before_bend(self, values: Values, sites: Sites) -> Array:
        field = super().evaluate(values, sites)
        for filling in self._fillings:
            filling.fill(field, sites, self._products(values))
        return field

    def evaluate(self, values: Values, sites: Sites) -> Array:
        field = self._before_bend(values, sites)
        if (low := field < self._bend).any():
            field[low] = self._bend + np.expm1(field[low] - self._bend)
        return field

    def _bend_slope(self, values: Values, sites: Sites) -> Array:
        if self._bend == -math.inf:
            return np.ones(len(sites))
        return np.exp(np.minimum(self._before_bend(values, sites) - self._bend, 0))

    def _gap_derivatives(self, values: Values, sites: Sites) -> Iterator[Array]:
        for filling in self._fillings:
            if (found := filling.derivative(sites, self._products(values))) is not None:
                yield found

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        cotangent = cotangent * self._bend_slope(values, sites)
        found = dict(super().vjp(values, sites, cotangent))
        for products in (cotangent @ each for each in self._gap_derivatives(values, sites)):
            found["weights"] += values["scales"][self._group] * products
            found["scales"] += np.bincount(self._group, values["weights"] * products)
        return found

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        matrix = super().sparse_basis(values, sites, name)
        for each in self._gap_derivatives(values, sites):
            matrix = matrix + sparse.csr_array(each * values["scales"][self._group])
        matrix.data *= np.repeat(self._bend_slope(values, sites), np.diff(matrix.indptr))
        return matrix

    def unseen(self, values: Values, sites: Sites) -> Iterator[tuple[Array, Array]]:
        if self.stations:  # their effects are the first that `Multiscale` gives
            yield next(super().unseen(values, sites))
        for filling in self._fillings if self._slot == "mean" else ():
            yield from filling.doubt(sites, self._products(values))


def _faded(basis: SparseBasis, times: Array) -> Array:
    """The share of a level's SD that its bumps have lost, beyond the first and the last time."""
    share = np.zeros(len(times))
    if len(beyond := np.flatnonzero((times < 0) | (times > 1))):
        both = np.append([0.0, 1.0], times[beyond])
        variances = basis.build(both[:, None]).power(2).sum(axis=1)
        at_end = np.maximum(variances[(times[beyond] > 1).astype(int)], np.finfo(float).tiny)
        share[beyond] = np.sqrt(np.clip(1 - variances[2:] / at_end, 0, 1))
    return share


def _growing(levels: Iterable[Array]) -> Iterator[Array]:
    """Those with more knots than the last: once every site is a knot, they would repeat."""
    count = 0
    for knots in levels:
        if len(knots) > count:
            count = len(knots)
            yield knots


def _at_stations(context: Context) -> _Level:
    if context.name not in ("mean", "nugget"):
        raise ValueError(f"stations=True is for the mean or the nugget, not for {context.name}")
    count = len((basis := Stations(context.sites.scaled)).knots)
    require_memory(
        _MATRICES * float(count) ** 2, f"An effect for each of {count:,} stations", "Leave it out."
    )
    return _Level(STATIONS, [f"station {i}" for i in range(count)], basis)


def _time_knots(context: Context, count: int) -> Array:
    if (times := context.sites.scaled_time) is None:
        raise ValueError(
            f"{context.name} has time_levels, but the model has no time=. Give nsgp.Model that "
            "column, or leave out time_levels"
        )
    most = max(_LEAST_SITES, _SITES_A_KNOT * count)
    common = replace(context, name=f"multiscale{count}")
    return common.remember("time.knots", lambda: kmeans(times[:, None], count, most))


def _knots(context: Context, count: int) -> Array:
    sites, most = context.sites, max(_LEAST_SITES, _SITES_A_KNOT * count)
    # Under a name of their own, they are found and saved once for all fields.
    common = replace(context, name=f"multiscale{count}")
    points = common.remember("knots", lambda: unlocate(sites, kmeans(sites.scaled, count, most)))
    return sites.locate(points)


def _knot_counts(levels: Any) -> Sequence[int]:
    if np.ndim(levels) == 0:
        if (count := whole_number(levels, "levels", 0)) > len(KNOTS):
            raise ValueError(
                f"levels counts resolutions, of which there are {len(KNOTS)}, not {count}. "
                f"For one level of {count} knots, write levels=[{count}]"
            )
        return KNOTS[:count]
    return sorted({whole_number(count, "a level's number of knots") for count in levels})
