"""The likelihood of independent replicates, of which those with the same sites share a factor."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields, Inputs, SumFields, independent_sets, zeros_like
from nsgp.likelihoods.base import InformationRoot, SumContext
from nsgp.likelihoods.gaussian import Factor, GaussianBound
from nsgp.spatial.matern import Matern
from nsgp.spatial.stations import places


def bind_replicates(
    context: SumContext, bind: Callable[[Array, int], GaussianBound], most_rows: int
) -> GaussianBound:
    """`bind(rows, count)` gives the likelihood of some rows that stand for so many replicates.

    Replicates that differ are bound together, up to `most_rows`, if they are repeated as often.
    """
    packs: dict[int, list[list[Array]]] = {}
    filled: dict[int, int] = {}
    for rows in _same_sites(context):
        count = rows.shape[1]
        if count not in packs or filled[count] + len(rows) > most_rows:
            packs.setdefault(count, []).append([])
            filled[count] = 0
        packs[count][-1].append(rows)
        filled[count] += len(rows)
    tables = [np.vstack(pack) for each in packs.values() for pack in each]
    if len(tables) == 1 and tables[0].shape[1] == 1:
        return bind(np.arange(len(context.alike)), 1)
    tables = [rows[np.argsort(rows[:, 0])] for rows in tables]
    return BoundReplicates([_Batch(rows, bind(rows[:, 0], rows.shape[1])) for rows in tables])


def inputs_within(fields: SumFields, sets: Array) -> list[Inputs]:
    """Each process's inputs, with its copies numbered from zero in each independent set."""
    found = []
    for inputs in (process.inputs for process in fields.processes):
        first, columns = np.full(sets.max() + 1, np.inf), inputs.columns.copy()
        np.minimum.at(first, sets, columns[:, -1])
        columns[:, -1] -= first[sets]
        found.append(inputs._replace(columns=columns))
    return found


def sites_within(context: SumContext, sets: Array) -> Array:
    """A code for each row. Rows with equal codes play the same part in their independent sets."""
    each = inputs_within(context.fields, sets)
    columns = (x for own in each for x in (own.coords, own.columns, own.by) if x is not None)
    return places(np.column_stack([context.alike, *columns]))[1]


def _same_sites(context: SumContext) -> Iterator[Array]:
    """The rows, (site, replicate), of each set of replicates that have one covariance matrix."""
    sets = independent_sets(context.fields)
    if not sets.any():
        yield np.arange(len(sets))[:, None]
        return
    site = sites_within(context, sets)
    found: dict[bytes, list[Array]] = {}
    for rows in np.split(np.lexsort([site, sets]), np.bincount(sets).cumsum()[:-1]):
        found.setdefault(site[rows].tobytes(), []).append(rows)
    yield from map(np.column_stack, found.values())


class _Batch(NamedTuple):
    """`bound` is the likelihood of any one column of `rows`, (site, replicate)."""

    rows: Array
    bound: GaussianBound

    def products(self, columns: Array, own: Fields) -> tuple[Array, Array]:
        """`Q @ columns`, (site, replicate, column), and the diagonal of Q, (site,)."""
        data = columns[self.rows]
        products, diagonal = self.bound.precision_products(data.reshape(len(data), -1), own)
        return products.reshape(data.shape), diagonal

    def factorize(self, columns: Array, fields: Fields) -> Factor:
        """Its gradient is that of one replicate on average, with a mean for each of them."""
        own, data, count = fields.take(self.rows[:, 0]), columns[self.rows], self.rows.shape[1]
        if count == 1:
            return self.bound.factorize(data[:, 0], own)
        products = self.products(columns, own)[0]

        def gradient(transform: Array) -> Fields:
            together = (data @ transform).reshape(len(data), -1) / math.sqrt(count)
            found = self.bound.differentiate(together, own)[1] or zeros_like(own)
            found.mean = products @ transform[:, 0]
            return found

        log_det = self.bound.factorize(np.zeros((len(data), 1)), own).log_det
        return Factor(count * log_det, np.tensordot(data, products, ([0, 1], [0, 1])), gradient)


class BoundReplicates(GaussianBound):
    """Rows that share a factor get equal parts of its gradient, since their fields move alike."""

    def __init__(self, batches: list[_Batch]) -> None:
        super().__init__(np.empty((sum(batch.rows.size for batch in batches), 0)), 0.5)
        self._batches = batches

    @functools.cached_property
    def _unshared(self) -> list[tuple[Array, GaussianBound]]:
        return [part for rows, bound in self._batches for part in bound.for_replicates(rows)]

    @np.errstate(all="ignore")
    def factorize(self, columns: Array, fields: Fields) -> Factor:
        factors = [batch.factorize(columns, fields) for batch in self._batches]

        def gradient(transform: Array) -> Fields:
            total = zeros_like(fields)
            for (rows, _), factor in zip(self._batches, factors, strict=True):
                found = factor.gradient(transform)
                assert isinstance(total, SumFields) and isinstance(found, SumFields)
                total.mean[rows] = found.mean.reshape(rows.shape)
                total.nugget[rows] = found.nugget[:, None]
                for whole, part in zip(total.processes, found.processes, strict=True):
                    whole.sd[rows] = part.sd[:, None]
                    whole.anisotropy[rows] = part.anisotropy[:, None]
                    whole.ranges[:] += rows.shape[1] * part.ranges
            return total

        gram = np.sum([factor.gram for factor in factors], axis=0)
        return Factor(sum(factor.log_det for factor in factors), gram, gradient)

    def precision_products(self, columns: Array, fields: Fields) -> tuple[Array, Array]:
        products, diagonal = np.empty(columns.shape), np.empty(len(columns))
        for batch in self._batches:
            products[batch.rows], own = batch.products(columns, fields.take(batch.rows[:, 0]))
            diagonal[batch.rows] = own[:, None]
        return products, diagonal

    def information_roots(
        self, residual: Array, fields: Fields, nearby: Sequence[Matern], terms: int | None
    ) -> Iterator[InformationRoot]:
        for rows, bound in self._unshared:
            share = None if terms is None else math.ceil(terms * len(rows) / len(residual))
            for block in bound.information_roots(residual[rows], fields.take(rows), nearby, share):
                yield block._replace(rows=rows[block.rows])

    def draw_residual(self, fields: Fields, rng: np.random.Generator) -> Array:
        residual = np.empty(len(fields.mean))
        for rows, bound in self._batches:
            own = fields.take(rows[:, 0])
            for replicate in rows.T:
                residual[replicate] = bound.draw_residual(own, rng)
        return residual
