"""A constant, covariates and bumps at several resolutions, each group with a learnt scale."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array, whole_number
from nsgp.data.columns import column_names
from nsgp.data.design import Design
from nsgp.data.formulas import sum_of
from nsgp.data.scores import Scores
from nsgp.data.sites import Sites, design_of, frame_of
from nsgp.priors import Gamma, Normal, Prior, Saturating, check_prior, constrain
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.gap_filling import GapFilling
from nsgp.processes.multiscale_terms import (
    STATIONS,
    Covariates,
    LastingField,
    Level,
    ScoredCovariates,
    StationEffects,
    Trend,
    knots,
    levels_on,
)
from nsgp.processes.term import Term, design_at
from nsgp.spatial.support import support

KNOTS = (8, 30, 100, 300, 1000, 3000)
# The rows from which each level is a default. With fewer, it adds time and no accuracy.
_ROWS_FOR_LEVEL = (0, 240, 1000, 25_000)
# A scale's prior mean, over its field's spread: 0.2 for a log SD.
_SCALE_SHARE = 1 / 7.5
_FIRST_SCORE = 1.4  # in a scale's prior: by default, that gives the mean's the response's SD
# A bounded field's scale: its half-normal SD and its limit, over the spread. With larger scales,
# weights that nearly cancel mimic detail that is finer than the knots, and run wild off the data.
_HALF_NORMAL_SHARE, _LIMIT_SHARE = 1 / 6, 0.4
_LEAST_SPREAD = 1.5  # a log SD's: a field whose constant is held in more tightly may vary as much
_REFERENCES = 100  # training sites, from which gaps are filled
_NUGGET_BEND = 6.6  # below the log nugget's centre. Its least value is one lower still.
# A vast SD lets slight changes of the other fields act as a mean, all the more if the mean's own
# constant lies far from the data. So the priors of both constants are narrow.
_MEAN_SHARE, LOG_SD_SPREAD = 1 / 6, 0.75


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
        constant: A prior or a fixed number, on the real scale. By default `Normal(centre, spread)`,
            or 0 in a `Sum` that has its level from another term.
        scales: The prior of each scale. By default `Gamma(1, 7.5 / spread)`: exponential, with a
            mean of 0.2 in a log SD and 0.4 in a log squared range.
        time_levels: As `levels`, for bumps along a model's time that are the same at all places. As
            they fade beyond the last time, predictions make up the mean's lost variance.
        stations: For the mean or the nugget: whether each distinct training place has a weight of
            its own, which lasts through time. At any other place that effect is unknown, and
            predictions have its variance.
        trend: Whether one more group is a plane over the coordinates, which bumps follow poorly to
            the edge of the data. It levels off beyond the training sites' bounding box.
        lasting: For the mean at up to a few hundred stations: whether one more group is a process
            with the correlation `exp(-10 distance / D)`, for the diagonal D of that box. It has a
            weight for each training place, and predictions have the variance left between them.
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
        trend: bool = False,
        lasting: bool = False,
    ) -> None:
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        if levels is not None:
            _counts(levels)
        _counts(time_levels)
        if not isinstance(stations, bool | np.bool_):
            raise TypeError(
                f"stations must be True or False, not {stations!r}: a station is known by its "
                "coordinates"
            )
        self.levels, self.constant, self.scales = levels, constant, scales
        self.time_levels, self.stations = time_levels, stations
        self.trend, self.lasting = trend, lasting

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        self._terms = list(self._all_terms(context))
        labels = [term.construct(context) for term in self._terms]
        ends = np.cumsum([0, *map(len, labels)])
        self._places = list(map(slice, ends, ends[1:]))
        self._group = np.repeat(np.arange(len(labels)), np.diff(ends))
        declared = self._declare_constant(context)
        if labels:
            prior = self._default_scales(context) if self.scales is None else self.scales
            prior, initial = check_prior(prior, f"{context.name}.scales", 0), None
            # Left out at first, stations' effects can pass for a very long range in time, and
            # strong covariates for a large SD.
            early = np.isin(names := [x.name() for x in self._terms], ["covariates", STATIONS])
            if context.field == "mean" and early.any():
                initial = constrain(prior, _FIRST_SCORE * early)
            declared["scales"] = Parameter(prior, len(names), initial=initial, labels=names)
            declared["weights"] = Parameter(
                Normal(0, 1),
                len(self._group),
                labels=[label for own in labels for label in own],
                latent=True,
                scaled_by=("scales", self._group.tolist()),
            )
        return declared

    def _all_terms(self, context: Context) -> Iterator[Term]:
        sites = context.sites
        if self.covariates:
            design = design_of(sites, sum_of(self.covariates, column_names(frame_of(sites))))
            yield from () if design.intercept.all() else self._covariate_terms(design, context)
        yield from [Trend()] if self.trend else []
        given = default_levels(len(sites)) if self.levels is None else self.levels
        yield from levels_on(
            context, context.remember("levels.knots", lambda: _counts(given)), False
        )
        yield from levels_on(context, _counts(self.time_levels), True)
        yield from [LastingField()] if self.lasting else []
        yield from [StationEffects()] if self.stations else []

    def _covariate_terms(self, design: Design, context: Context) -> list[Term]:
        # A mean extrapolates as any regression does; behind an exponential, that would overflow.
        return [Covariates(design, held=context.field != "mean")]

    def _default_scales(self, context: Context) -> Prior:
        return Gamma(1, 1 / (_SCALE_SHARE * context.spread))

    def _declare_constant(self, context: Context) -> dict[str, Parameter]:
        role, given = f"{context.name}.constant", self.constant
        if isinstance(given, numbers.Real):
            if not math.isfinite(given):
                raise ValueError(f"{role} must be finite, not {given!r}")
            return {}
        if given is None and not context.holds_level:
            return {}
        prior = Normal(context.center, context.spread) if given is None else given
        scale = context.spread / 2
        return {
            "constant": Parameter(check_prior(prior, role), initial=context.center, scale=scale)
        }

    def _products(self, values: Values) -> Array:
        return values["scales"][self._group] * values["weights"]

    def evaluate(self, values: Values, sites: Sites) -> Array:
        field = np.full(len(sites), values.get("constant", self.constant or 0.0), float)
        if self._terms and values["weights"].any():
            products = self._products(values)
            for term, own in zip(self._terms, self._places, strict=True):
                field += design_at(term, sites) @ products[own]
        return field

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        derivatives = {"constant": cotangent.sum()}
        if self._terms:
            products = np.concatenate([cotangent @ design_at(term, sites) for term in self._terms])
            derivatives["weights"] = values["scales"][self._group] * products
            derivatives["scales"] = np.bincount(self._group, values["weights"] * products)
        return {name: derivatives[name] for name in values}

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        return self.sparse_basis(values, sites, name).toarray()

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        pairs = zip(self._terms, values["scales"], strict=True)
        blocks = [term.sparse_basis({"sd": scale}, sites, name) for term, scale in pairs]
        return sparse.hstack(blocks, format="csr")

    def unseen(self, values: Values, sites: Sites) -> Iterator[tuple[Array, Array]]:
        for term, scale in zip(self._terms, values.get("scales", ()), strict=True):
            yield from term.unseen({"sd": scale}, sites)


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
        trend: Whether it has a plane over the coordinates too.
        lasting: For the mean: whether it has a process with a weight for each training place too.
    """

    exact_hints = unimodal = True

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        self._slot = context.field
        # Within a sum it is only a part of the nugget, so its own value says nothing of the whole.
        self._bend = context.center - _NUGGET_BEND if context.name == "nugget" else -math.inf
        declared, self._fillings = super().parameters(context), []
        pairs = zip(self._terms, self._places, strict=True)
        levels = [(term, own) for term, own in pairs if isinstance(term, Level)]
        for in_time, points in [(False, context.sites.scaled), (True, context.sites.scaled_time)]:
            bumpy = [(level.bumps, own) for level, own in levels if level.in_time == in_time]
            if points is not None and bumpy and len(bumpy[-1][0].knots) > 1:
                known = support(
                    points.reshape(len(points), -1), knots(context, _REFERENCES, in_time)
                )
                of_sd = self._slot in ("sd", "nugget")
                self._fillings.append(GapFilling(bumpy, known, in_time, of_sd))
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

    def _covariate_terms(self, design: Design, context: Context) -> list[Term]:
        scores = Scores(design)
        in_mean = ["standard", "scores"] if scores.ranked.any() else ["standard"]
        return [
            ScoredCovariates(scores, x) for x in (in_mean if self._slot == "mean" else ["bounded"])
        ]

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
        for term, scale in zip(self._terms, values.get("scales", ()), strict=True):
            if not isinstance(term, Level):  # gap filling takes the place of a level's own doubt
                yield from term.unseen({"sd": scale}, sites)
        for filling in self._fillings if self._slot == "mean" else ():
            yield from filling.doubt(sites, self._products(values))


def _counts(levels: Any) -> Sequence[int]:
    if np.ndim(levels) == 0:
        if (count := whole_number(levels, "levels", 0)) > len(KNOTS):
            raise ValueError(
                f"levels counts resolutions, of which there are {len(KNOTS)}, not {count}. "
                f"For one level of {count} knots, write levels=[{count}]"
            )
        return KNOTS[:count]
    return sorted({whole_number(count, "a level's number of knots") for count in levels})
