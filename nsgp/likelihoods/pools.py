"""The rows of each site, and their split into a weighted mean and deviations from it."""

import math

import numpy as np
from scipy.sparse import csr_array

from nsgp._ext import core
from nsgp.common.arguments import Array, require_rows
from nsgp.fields import Fields
from nsgp.spatial.stations import places

# In the row's SD. A nugget of zero is raised to this, which changes no digit but has an inverse.
_LEAST_NUGGET = 1e-50
# As for rows that are not pooled, a variance under 1e-14 of the process's is a failure.
_MOST_PRECISION = 1e14
_ROUNDING = 1e-6  # of an anisotropy's trace: rows that are no further apart agree


class SiteRows:
    """Which of n rows are at each of s sites. Sites are numbered as they first appear.

    Attributes:
        site: Each row's site, (n,).
        first, counts: Each site's first row and its number of rows, (s,).
        order, starts: The rows sorted by site, (n,), and where each site begins among them, (s,).
    """

    def __init__(self, coords: Array) -> None:
        place = places(coords)[1]
        first = np.unique(place, return_index=True)[1]
        self.first, self.site = np.unique(first[place], return_inverse=True)
        self.counts = np.bincount(self.site)
        self.order = np.argsort(self.site, kind="stable")
        self.starts = np.cumsum(self.counts) - self.counts
        n = len(coords)
        self._members = csr_array((np.ones(n), self.order, np.append(self.starts, n)))

    def sum(self, values: Array) -> Array:
        """Each site's total, (s, ...), of the rows' values, (n,) or (n, c)."""
        return self._members @ values


class Pools:
    """The rows' weights under given fields. All is in units of each row's SD.

    Attributes:
        weight, site_weight: The precision of a row's noise, (n,), and of a site's mean's, (s,).
        share: A row's part in its site's mean, (n,).
        within_precision: The precision of a row given the others at its site alone, (n,).
        singular: Whether two rows at one site both have next to no noise.
        site_fields: The fields of the sites' means.
    """

    def __init__(self, rows: SiteRows, fields: Fields) -> None:
        sd, nugget = fields.sd, fields.nugget
        if not (sd.min() > 0 and nugget.min() >= 0 and math.isfinite(sd.max() + nugget.max())):
            raise core.InvalidFields
        self.rows, self.fields = rows, fields
        self.weight = 1 / np.maximum(nugget / sd, _LEAST_NUGGET) ** 2
        self.site_weight = rows.sum(self.weight)
        self.share = self.weight / self.site_weight[rows.site]
        # For a row that outweighs the others, 1 - share would be lost to rounding.
        heavy = self.share > 0.75
        others = rows.sum(np.where(heavy, 0, self.share))[rows.site]
        self.within_precision = self.weight * np.where(heavy, others, 1 - self.share)
        self.singular = not self.within_precision.max() < _MOST_PRECISION
        ones = np.ones(len(rows.first))
        self.site_fields = Fields(
            0 * ones,
            ones,
            1 / np.sqrt(self.site_weight),
            _shared_anisotropy(rows, fields),
            isotropic=fields.isotropic,
        )

    def split(self, columns: Array) -> tuple[Array, Array]:
        """The sites' means, (s, c), and the rows' deviations, (n, c), of residuals (n, c)."""
        rows, share, scaled = self.rows, self.share[:, None], columns / self.fields.sd[:, None]
        means = rows.sum(share * scaled)
        deviations = scaled - means.take(rows.site, axis=0)
        # A second pass finds the tiny deviation of a heavy row, which its weight will magnify.
        deviations -= rows.sum(share * deviations).take(rows.site, axis=0)
        return means, deviations

    def log_det(self) -> float:
        """The log determinant of the rows' covariance less that of the means'; NaN if singular."""
        if self.singular:
            return math.nan
        noise = np.log(self.site_weight).sum() - np.log(self.weight).sum()
        return float(noise + 2 * np.log(self.fields.sd).sum())

    def scores(self, site_scores: Array, deviations: Array) -> Array:
        """The rows' precision times their residuals, (n, c), from that of the means, (s, c)."""
        between = self.share[:, None] * site_scores.take(self.rows.site, axis=0)
        return between + self.weight[:, None] * deviations

    def gradient(
        self, slopes: Fields, site_scores: Array, means: Array, deviations: Array
    ) -> Fields:
        """The log density's gradient at the rows, from the means' own `slopes` and scores.

        The rows of a site get equal parts of its gradient in the anisotropy, as they move together.
        """
        site, sd, noise = self.rows.site, self.fields.sd, 1 / np.sqrt(self.weight)
        scores = self.scores(site_scores, deviations)
        within = self.weight[:, None] * deviations
        # These are the squared scores, less the part that the slope in the site's nugget holds.
        squares = np.einsum("nc,nc->n", within, 2 * scores - within)
        by_noise = self.share * np.sqrt(self.share) * slopes.nugget[site]
        by_noise += noise * (squares - self.within_precision)
        stretch = np.einsum("nc,nc->n", scores, means.take(site, axis=0) + deviations)
        return Fields(
            scores[:, 0] / sd,
            (stretch - 1 - noise * by_noise) / sd,
            by_noise / sd,
            (slopes.anisotropy / self.rows.counts[:, None, None]).take(site, axis=0),
        )


def _shared_anisotropy(rows: SiteRows, fields: Fields) -> Array:
    """Each site's anisotropy, (s, d, d). Rows that differ in it are not repeats of one value."""
    shared = fields.anisotropy.take(rows.first, axis=0)
    expected = shared.take(rows.site, axis=0)
    if not np.array_equal(fields.anisotropy, expected):
        if not np.isfinite(fields.anisotropy).all():
            raise core.InvalidFields
        gaps = np.abs(fields.anisotropy - expected).max(axis=(1, 2))
        require_rows(
            gaps <= _ROUNDING * np.abs(np.einsum("nii->n", expected)),
            "with pool_repeats=True, the rows at one site must have the same anisotropy. Take "
            "covariates that vary within a site out of the anisotropy and the time_range, or pass "
            "pool_repeats=False",
        )
    return shared
