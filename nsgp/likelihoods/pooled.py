"""A likelihood that pools the rows of each site before it approximates anything.

Over its SD, row i's residual is u_i = f(site) + noise of precision w_i = (sd_i / nugget_i)^2. The
site's w-weighted mean of u says all that its rows say about f. The rows' deviations from that mean
are noise alone, and have a density in closed form.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.likelihoods.base import InformationRoot
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.likelihoods.information import SINGULAR_MESSAGE
from nsgp.likelihoods.pooled_information import spread_over_rows, within_sites
from nsgp.likelihoods.pools import Pools, SiteRows
from nsgp.spatial.matern import Matern
from nsgp.spatial.stations import rows_a_site

# Rows at the site of the average row. With fewer, pooling gains little accuracy and takes longer.
_CROWDED = 1.5


def repeats_crowd_neighbors(points: Array) -> bool:
    """Whether enough of the rows, (n, d), share their sites for pooling to be worth its cost."""
    return rows_a_site(points) >= _CROWDED


class BoundPooled(GaussianBound):
    """The likelihood of the rows at `coords`, from one `at_sites` for their distinct sites."""

    def __init__(self, coords: Array, rows: SiteRows, at_sites: GaussianBound) -> None:
        super().__init__(coords, at_sites.matern.smoothness)
        self._rows, self._at_sites = rows, at_sites

    def with_smoothness(self, smoothness: float) -> Self:
        other = super().with_smoothness(smoothness)
        other._at_sites = self._at_sites.with_smoothness(smoothness)
        return other

    @np.errstate(all="ignore")
    def factorize(self, columns: Array, fields: Fields) -> Factor:
        pools = Pools(self._rows, fields)
        means, deviations = pools.split(columns)
        between = self._at_sites.factorize(means, pools.site_fields)

        @np.errstate(all="ignore")
        def gradient(transform: Array) -> Fields:
            slopes, combined = between.gradient(transform), means @ transform
            # The gradient in the mean has the scores of the first column only.
            scores = slopes.mean[:, None]
            if transform.shape[1] > 1:
                scores = self._at_sites.precision_products(combined, pools.site_fields)[0]
            return pools.gradient(slopes, scores, combined, deviations @ transform)

        within = deviations.T @ (pools.weight[:, None] * deviations)
        return Factor(between.log_det + pools.log_det(), between.gram + within, gradient)

    @np.errstate(all="ignore")
    def differentiate(self, residual: Array, fields: Fields) -> tuple[float, Fields | None]:
        # NNGP finds its value and gradient in one sweep, where `factorize` would take two.
        pools = Pools(self._rows, fields)
        means, deviations = pools.split(residual)
        value, slopes = self._at_sites.differentiate(means, pools.site_fields)
        constant = (len(residual) - len(means)) * math.log(2 * math.pi)
        value -= float(pools.log_det() + pools.weight @ deviations[:, 0] ** 2 + constant) / 2
        if slopes is None or not math.isfinite(value):
            return -math.inf, None
        return value, pools.gradient(slopes, slopes.mean[:, None], means, deviations)

    @np.errstate(all="ignore")
    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        pools = Pools(self._rows, fields)
        means, deviations = pools.split(columns)
        if pools.singular:
            return np.full(columns.shape, np.nan), np.full(len(columns), np.nan)
        scores, diagonal = self._at_sites.precision_products(means, pools.site_fields)
        diagonal = pools.within_precision + pools.share**2 * diagonal[self._rows.site]
        return pools.scores(scores, deviations) / fields.sd[:, None], diagonal / fields.sd**2

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        with np.errstate(all="ignore"):
            pools = Pools(self._rows, fields)
            means, deviations = pools.split(residual)
            scores = self._at_sites.precision_products(means, pools.site_fields)[0]
        if pools.singular or not np.isfinite(scores).all():
            raise ValueError(SINGULAR_MESSAGE)
        for block in self._at_sites.information_roots(means, pools.site_fields, nearby, terms):
            yield from spread_over_rows(block, pools)
        process = means[:, 0] - scores[:, 0] / pools.site_weight
        row_scores = pools.scores(scores, deviations)[:, 0]
        for block in within_sites(pools, process, row_scores, terms):
            yield block._replace(smoothness=np.zeros(len(block.rows)) if nearby else None)

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        pools = Pools(self._rows, fields)
        means = self._at_sites.draw_residual(pools.site_fields, rng)
        noise = fields.nugget * rng.standard_normal(len(fields.nugget))
        return fields.sd * (means[self._rows.site] + pools.split(noise[:, None])[1][:, 0])
