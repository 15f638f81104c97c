"""The Gauss-Newton information of the built-in likelihoods, as blocks of roots."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from nsgp._ext import core
from nsgp.common.arguments import Array, require_memory
from nsgp.fields import Fields
from nsgp.likelihoods.base import InformationRoot
from nsgp.machine.threads import serial_blas
from nsgp.spatial import dense
from nsgp.spatial.matern import Matern
from nsgp.spatial.neighborhoods import Neighborhoods
from nsgp.spatial.terms import sample_terms

# Terms times their sites in a block: 2,048 terms of 15 neighbours, or 4 MB in two dimensions.
_SPARSE_ENTRIES = 32_768
# Dense blocks share all their sites, so they gain nothing from outgrowing the cache.
_DENSE_ENTRIES = 16_384
# A block must repay its overhead, and stay spatially compact.
_FEWEST_TERMS, _MOST_TERMS = 32, 4096
SINGULAR_MESSAGE = (
    "the covariance is numerically singular for these fields; use a larger nugget or a lower "
    "smoothness"
)


def _blocks(count: int, size: int) -> Iterator[tuple[int, int]]:
    step = min(max(size, _FEWEST_TERMS), _MOST_TERMS)
    return ((first, min(first + step, count)) for first in range(0, count, step))


def _root(
    rows: Array, flat: tuple[Array, ...], fields: Fields, nu: Array | None
) -> InformationRoot:
    arrays = (array.reshape(rows.shape + array.shape[1:]) for array in flat)
    return InformationRoot(rows, Fields(*arrays, isotropic=fields.isotropic), nu)


def vecchia_information(
    plan: Neighborhoods,
    residual: Array,
    fields: Fields,
    matern: Matern,
    nearby: Matern | None,
    terms: int | None,
) -> Iterator[InformationRoot]:
    """Each response given its neighbours' responses; `nearby` gives the difference in nu."""
    if terms is None or terms >= plan.count:
        places, scales = np.arange(plan.count, dtype=np.int64), np.ones(plan.count)
    else:
        places, weights = sample_terms(plan.octaves, terms)
        scales = np.sqrt(weights)
    for first, stop in _blocks(len(places), _SPARSE_ENTRIES // (plan.k + 1)):
        block = core.vecchia_roots(
            plan, fields, matern, nearby, residual, places[first:stop], scales[first:stop]
        )
        if block is None:
            raise ValueError(SINGULAR_MESSAGE)
        rows, flat, changes = block
        slopes = None if nearby is None else changes / (nearby.smoothness - matern.smoothness)
        yield _root(rows, flat, fields, slopes)


def _factor(coords: Array, fields: Fields, matern: Matern) -> dense.Cholesky:
    factor = dense.Cholesky(coords, fields, matern)
    if not factor.exists:
        raise ValueError(SINGULAR_MESSAGE)
    return factor


def dense_information(
    coords: Array,
    order: Array,
    residual: Array,
    fields: Fields,
    matern: Matern,
    nearby: Matern | None,
) -> Iterator[InformationRoot]:
    """Each response given all that come before it in `order`; see the core's `dense_roots`."""
    n, d = coords.shape
    entries = 1 if fields.isotropic else d * (d + 1) // 2
    require_memory(
        (2 + entries) * n * n,
        f"The information of Exact on {n:,} sites",
        "Use likelihood=nsgp.SGV() or nsgp.NNGP().",
    )
    if not np.isfinite(residual).all():
        raise core.InvalidFields
    coords, residual, fields = coords[order], residual[order], fields.take(order)
    slopes = None
    with serial_blas:
        factor = _factor(coords, fields, matern)
        upper, white = factor.lower.T, factor.solve(residual)[:, 0]
        if nearby is not None:
            other = _factor(coords, fields, nearby)
            other_white = other.solve(residual)[:, 0]
            # Term i has sqrt(v) = L[i, i] and z - mu = L[i, i] white[i].
            ratio = other.lower.diagonal()[:n] / upper.diagonal()[:n]
            del other
            changes = np.column_stack([math.sqrt(2) * np.log(ratio), white - ratio * other_white])
            slopes = changes.ravel() / (nearby.smoothness - matern.smoothness)
        inverse = factor.inverse_factor()
        products = core.covariance_slopes(coords, fields, matern)
        for matrix in products:
            blas.dtrmm(1.0, inverse.T, matrix.T, side=True, overwrite_b=True)
    sums = np.zeros((2 + entries, n))
    for first, stop in _blocks(n, _DENSE_ENTRIES // n):
        flat = core.dense_roots(fields, order, upper, inverse, products, white, sums, first, stop)
        if flat is None:
            raise ValueError(SINGULAR_MESSAGE)
        rows = np.broadcast_to(np.arange(n), (2 * (stop - first), n))
        yield _root(rows, flat, fields, None if slopes is None else slopes[2 * first : 2 * stop])
