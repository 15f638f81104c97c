"""The Gauss-Newton information of the built-in likelihoods, as blocks of roots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from nsgp._ext import core
from nsgp.common.arguments import Array, require_memory
from nsgp.fields import Fields, SumFields, alone, gradient_of, processes_of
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
    rows: Array, flat: Sequence[Sequence[Array]], fields: Fields, slopes: Array
) -> InformationRoot:
    """From the core's arrays for each process, and any `slopes` in their nu, (processes, T)."""
    shaped = [[array.reshape(rows.shape + array.shape[1:]) for array in own] for own in flat]
    vectors = gradient_of(fields, shaped)
    vectors.isotropic = fields.isotropic
    if not len(slopes):
        return InformationRoot(rows, vectors)
    return InformationRoot(rows, vectors, slopes.T if isinstance(fields, SumFields) else slopes[0])


def _steps(fields: Fields, matern: Matern, nearby: Sequence[Matern]) -> Array:
    """The change in each process's nu, as a column. An infinite nu does not change."""
    own = [x.matern for x in fields.processes] if isinstance(fields, SumFields) else [matern]
    steps = [b.smoothness - a.smoothness for a, b in zip(own, nearby, strict=False)]
    return np.nan_to_num(steps, nan=1.0).reshape(-1, 1)


def vecchia_information(
    plan: Neighborhoods,
    residual: Array,
    fields: Fields,
    matern: Matern,
    nearby: Sequence[Matern],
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
        yield _root(rows, flat, fields, changes / _steps(fields, matern, nearby))


def _factor(coords: Array, fields: Fields, matern: Matern) -> dense.Cholesky:
    factor = dense.Cholesky(coords, fields, matern)
    if not factor.exists:
        raise ValueError(SINGULAR_MESSAGE)
    return factor


def _with_smoothness(fields: Fields, p: int, matern: Matern) -> Fields:
    if not isinstance(fields, SumFields):
        return fields
    processes = list(fields.processes)
    processes[p] = replace(processes[p], smoothness=matern.smoothness)
    return replace(fields, processes=tuple(processes))


def _whitened_covariances(fields: Fields, upper: Array, inverse: Array) -> list[Array]:
    """L^-1 times each process's covariance. They add up to L' less the nugget's part."""
    found, nowhere = [np.triu(upper) - np.tril(inverse) * fields.nugget**2], inverse[:, :1].copy()
    for process in fields.processes[1:] if isinstance(fields, SumFields) else ():
        own = alone(process)
        found.append(np.tril(inverse) @ core.covariance(nowhere, own, nowhere, own, None, False))
        found[0] -= found[-1]
    return found


def dense_information(
    coords: Array,
    order: Array,
    residual: Array,
    fields: Fields,
    matern: Matern,
    nearby: Sequence[Matern],
) -> Iterator[InformationRoot]:
    """Each response given all that come before it in `order`; see the core's `dense_roots`."""
    n = len(coords)
    entries = [
        (1 if x.isotropic else math.comb(x.anisotropy.shape[1] + 1, 2))
        + len(getattr(x, "ranges", ()))
        for x in processes_of(fields)
    ]
    require_memory(
        (3 + len(entries) + sum(entries)) * n * n,
        f"The information of Exact on {n:,} sites",
        "Use likelihood=nsgp.SGV() or nsgp.NNGP().",
    )
    if not np.isfinite(residual).all():
        raise core.InvalidFields
    coords, residual, fields = coords[order], residual[order], fields.take(order)
    changes = np.empty((len(nearby), 2 * n))
    with serial_blas:
        factor = _factor(coords, fields, matern)
        upper, white = factor.lower.T[:n, :n], factor.solve(residual)[:, 0]
        for p, other_matern in enumerate(nearby):
            other = _factor(coords, _with_smoothness(fields, p, other_matern), other_matern)
            # Term i has sqrt(v) = L[i, i] and z - mu = L[i, i] white[i].
            ratio = other.lower.diagonal()[:n] / upper.diagonal()
            changes[p, ::2] = math.sqrt(2) * np.log(ratio)
            changes[p, 1::2] = white - ratio * other.solve(residual)[:, 0]
            del other
        inverse = factor.inverse_factor()
        own = _whitened_covariances(fields, upper, inverse)
        products = [core.covariance_slopes(coords, fields, matern, p) for p in range(len(own))]
        for matrix in (matrix for matrices in products for matrix in matrices):
            blas.dtrmm(1.0, inverse.T, matrix.T, side=True, overwrite_b=True)
    slopes, sums = changes / _steps(fields, matern, nearby), [np.zeros((2 + x, n)) for x in entries]
    for first, stop in _blocks(n, _DENSE_ENTRIES // n):
        flat = []
        for p in range(len(own)):
            matrices = own[p], inverse, products[p], white, sums[p]
            found = core.dense_roots(coords, fields, matern, p, order, *matrices, first, stop)
            if found is None:
                raise ValueError(SINGULAR_MESSAGE)
            flat.append(found)
        rows = np.broadcast_to(np.arange(n), (2 * (stop - first), n))
        yield _root(rows, flat, fields, slopes[:, 2 * first : 2 * stop])
