"""The likelihood's Gauss-Newton information, carried from the fields to the vector x."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.data.sites import take
from nsgp.fields import TIME_RANGE
from nsgp.likelihoods.base import InformationRoot
from nsgp.observation.propagation import Propagation
from nsgp.posterior.covariance import kind_of
from nsgp.posterior.density import Posterior
from nsgp.posterior.information_matrix import Gram, Information
from nsgp.posterior.jacobian import Derivative, Jacobian
from nsgp.posterior.layout import Layout
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values

# With more sites times parameters, each block gets the Jacobian at its own sites, to bound memory.
_WHOLE_JACOBIAN = 25_000_000
_SPARSE_WIDTH = 80  # the parameters that take as much room as a sparse basis
# Vectors in turn are near each other, so this many of them miss most columns of a sparse basis.
_NEARBY_VECTORS, _FEW_COLUMNS = 512, 600
_FULL = 0.5  # the share of its entries from which a basis takes little more room as an array
_WIDE = 1.5  # times the usual number of columns


# A slot, a `Derivative`'s slope, and its bases with their columns: of the few, and of the many.
_Part = tuple[str, Array, list[tuple[slice, Any]], list[tuple[slice, Any]]]


def information(
    posterior: Posterior,
    x: Array,
    entries: Array | None = None,
    terms: int | None = None,
    many: int = 0,
) -> Information | None:
    """Return the information at x in some `entries` or in all, from about `terms` terms or all.

    The first `many` entries make its sparse block. An integrated mean is held at its conditional
    mean. The result is None if the likelihood has no information, or none that is finite here.
    """
    problem, layout = posterior.problem, posterior.layout
    if not problem.has_information:
        return None
    with np.errstate(all="ignore"):
        entries = np.arange(layout.size) if entries is None else entries
        first, few = _Columns(layout, entries[:many]), _Columns(layout, entries[many:])
        values, total = layout.constrain(x), np.zeros((few.size, few.size))
        cross, roots = np.zeros((many, few.size)), []
        try:
            z, fields, nugget_slope, pseudo = posterior.gaussian_view(x)
        except np.linalg.LinAlgError:
            return None
        if posterior.integrated is not None:
            if (mean := posterior.fitted_mean(x)) is None:
                return None
            fields = replace(fields, mean=mean)
        chain = _ChainRule(posterior, x, few, first, nugget_slope)
        if pseudo is not None and isinstance(rows := posterior.rows, Propagation):
            scores = rows.scores(pseudo, values, posterior.fields(values).nugget)
            total += (root := chain.root_of_numbers(scores)).T @ root
        bound, estimated = problem.bound_at(values), bool(problem.covariance.smoothness_names)
        blocks = bound.information(z, fields, terms=terms, smoothness=estimated)
        for block in _until_failure(blocks):
            if block is None or (estimated and block.smoothness is None):
                return None
            root, sparse_root = chain.roots(block)
            if chain.sparse and few.size > _FEW_COLUMNS:
                _add_sparse_gram(total, root)
            else:
                total += root.T @ root
            if many:
                used = np.unique(sparse_root.indices)
                cross[used] += sparse_root[:, used].T @ root
                roots.append(sparse_root[np.flatnonzero(np.diff(sparse_root.indptr))])
    if not np.isfinite(total).all() or not np.isfinite(cross).all():
        return None
    dense = total[np.ix_(few.places, few.places)]
    if not many:
        return Information(dense)
    gram = Gram(sparse.vstack(roots, format="csr")[:, first.places])
    return Information(dense, cross[np.ix_(first.places, few.places)], gram)


class _Columns:
    """A column for each of some entries of x, in the order of x.

    Attributes:
        places: The column of each entry, in the order given.
        of: For each parameter with any, its columns, and which of its own entries they are.
    """

    def __init__(self, layout: Layout, entries: Array) -> None:
        ordered, self.size = np.sort(entries), len(entries)
        self.places, self.of = ordered.searchsorted(entries), dict[str, tuple[slice, Array]]()
        for name, where in layout.slices.items():
            columns = slice(*ordered.searchsorted([where.start, where.stop]))
            if len(own := ordered[columns] - where.start):
                self.of[name] = columns, own

    def select(self, bases: dict[str, Any]) -> Iterator[tuple[slice, Any]]:
        """The columns of each basis that has any, and its part for them."""
        for name in (name for name in bases if name in self.of):
            (columns, own), basis = self.of[name], bases[name]
            yield columns, basis if len(own) == basis.shape[1] else basis[:, own]


def _add_sparse_gram(total: Array, root: Array) -> None:
    touched = root != 0
    counts = touched.sum(axis=1)
    # The earliest terms have neighbours all over, and would spoil any run that they were in.
    wide = counts > _WIDE * np.median(counts)
    narrow = np.flatnonzero(~wide)
    total += (part := root[wide]).T @ part
    for rows in np.split(narrow, range(_NEARBY_VECTORS, len(narrow), _NEARBY_VECTORS)):
        used = np.flatnonzero(touched[rows].any(axis=0))
        part = root[rows].take(used, axis=1)
        total.ravel()[(len(total) * used[:, None] + used).ravel()] += (part.T @ part).ravel()


def _until_failure(blocks: Iterable[InformationRoot]) -> Iterator[InformationRoot | None]:
    """A term can be singular, or the blocks too large, where the density itself is neither."""
    try:
        yield from blocks
    except (ValueError, MemoryError):
        yield None


class _ChainRule:
    """`nugget_slope` is that of the nugget that the likelihood sees, in the model's log nugget."""

    def __init__(
        self, posterior: Posterior, x: Array, few: _Columns, many: _Columns, nugget_slope: Array
    ) -> None:
        self.nugget_slope, self.few, self.many, wanted = nugget_slope, few, many, few.of | many.of
        self.posterior, self.x, self.problem, self.wanted = posterior, x, posterior.problem, wanted
        layout, values = posterior.layout, posterior.layout.constrain(x)
        nodes = (
            node
            for node in self.problem.nodes()
            if defined_together(node.process, "evaluate", "sparse_basis")
        )
        self.sparse = {name for node in nodes for name in node.latent}
        width = sum(
            _SPARSE_WIDTH if name in self.sparse else len(layout.indices([name])) for name in wanted
        )
        small = len(self.problem.z) * width <= _WHOLE_JACOBIAN
        # The likelihood sees z - mean, so a change of z is minus a change of the mean.
        self.transform = {
            name: -layout.pull_back(x, values, {name: np.ones(())}).sum() * z[:, None]
            for name, (z, _) in self.problem.observation.transform_derivatives(values).items()
        }
        self.everywhere = self._parts(posterior.evaluator) if small else None

    def _derivatives(
        self, evaluator: Evaluator, rows: Array | None = None
    ) -> Iterator[tuple[str, Derivative]]:
        """Those of each slot's field on its natural scale, at the evaluator's `rows` or at all."""
        posterior = self.posterior
        jacobian = Jacobian(posterior, self.x, evaluator, self.wanted)
        for slot, root in self.problem.roots.items():
            for part in jacobian.of(root):
                if kind_of(slot) in ("sd", TIME_RANGE):
                    natural = evaluator.slope(slot, jacobian.values)
                    part = part._replace(slope=natural * part.slope)
                elif slot == "nugget":
                    natural = self.nugget_slope if rows is None else self.nugget_slope[rows]
                    part = part._replace(slope=natural * part.slope)
                yield slot, part
        if self.transform:
            bases = {name: z if rows is None else z[rows] for name, z in self.transform.items()}
            yield "mean", Derivative(np.ones(len(evaluator.sites)), bases)

    def _parts(self, evaluator: Evaluator, rows: Array | None = None) -> list[_Part]:
        return [
            (
                slot,
                slope,
                [(at, _fastest(x)) for at, x in self.few.select(bases)],
                list(self.many.select(bases)),
            )
            for slot, (slope, bases) in self._derivatives(evaluator, rows)
        ]

    def _at(self, rows: Array) -> tuple[Array, list[_Part]]:
        """Derivatives at some sites that include `rows`, and the places of `rows` among those."""
        if self.everywhere is not None:
            return rows, self.everywhere
        read = np.zeros(len(self.problem.z), bool)
        read[rows] = True
        sites, place = np.flatnonzero(read), np.empty(len(read), np.intc)
        place[sites] = np.arange(len(sites))
        evaluator = Evaluator(self.problem.roots, take(self.problem.data.sites, sites), 1)
        return place[rows], self._parts(evaluator, sites)

    def roots(self, block: InformationRoot) -> tuple[Array, Any]:
        """The block's vectors in the few entries of x, (count, few), and sparsely in the many."""
        (places, parts), covariance = self._at(block.rows), self.problem.covariance
        vectors = covariance.by_slot(self.problem.metric.pull_back(block.fields))
        numbers = covariance.in_smoothness(block.smoothness) | covariance.in_ranges(block.fields)
        root = self.root_of_numbers(numbers, len(places))
        sparse_root = sparse.csr_array((len(places), self.many.size)) if self.many.size else None
        for slot, slope, few, many in parts:
            rows = _rows(vectors[slot], places, slope)
            for columns, basis in few:
                if sparse.issparse(rows) and sparse.issparse(basis):
                    root[:, columns] += (rows @ basis).toarray()
                else:
                    root[:, columns] += rows @ basis
            for columns, basis in many:
                part = sparse.csr_array(rows) @ sparse.csr_array(basis)
                entries = part.data, part.indices + columns.start, part.indptr
                sparse_root += sparse.csr_array(entries, (len(places), self.many.size))
        return root, sparse_root

    def root_of_numbers(self, vectors: Values, count: int | None = None) -> Array:
        """Vectors in parameters that belong to no slot, as rows over the few entries."""
        layout = self.posterior.layout
        count = max(map(len, vectors.values()), default=0) if count is None else count
        root = np.zeros((count, self.few.size))
        ones = {name: np.ones(layout.shapes[name]) for name in vectors}
        slopes = layout.pull_back(self.x, layout.constrain(self.x), ones) if vectors else ()
        for name in vectors.keys() & self.few.of.keys():
            columns, own = self.few.of[name]
            scaled = vectors[name].reshape(count, -1) * slopes[layout.slices[name]]
            root[:, columns] = scaled[:, own]
        return root


def _fastest(basis: Any) -> Any:
    """A sparse basis that is mostly full multiplies faster as an array."""
    full = sparse.issparse(basis) and basis.nnz > _FULL * basis.shape[0] * basis.shape[1]
    return basis.toarray() if full else basis


def _rows(vectors: Array, places: Array, slope: Array) -> Any:
    """A matrix (count, sites) of the vectors' products with `slope`, which `places` index."""
    (count, width), slope = places.shape, slope.reshape(len(slope), -1)
    vectors = vectors.reshape(count, width, -1)
    dense = not places.strides[0] and np.array_equal(places[0], np.arange(len(slope)))
    products = vectors * (slope if dense else slope.take(places, axis=0))
    weights = products.reshape(places.size, -1) @ np.ones(slope.shape[1])
    if dense:
        return weights.reshape(count, width)
    starts = width * np.arange(count + 1, dtype=places.dtype)
    return sparse.csr_array((weights, places.ravel(), starts), (count, len(slope)))
