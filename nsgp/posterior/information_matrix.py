"""An information matrix whose first entries may be too many for a dense block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nsgp.common.arguments import Array, require_memory

_TRIED_COLUMNS = 200  # of R'R, which show how full it would be


class Gram:
    """The matrix R'R for a sparse R, (vectors, m), in whichever form multiplies faster.

    Stations each meet only a few others, so R'R is sparser than R. Groups that are scattered in
    space meet all the others, and R'R would be full.
    """

    def __init__(self, root: Any) -> None:
        self.diagonal = np.bincount(root.indices, root.data**2, root.shape[1])
        transposed, step = root.T.tocsr(), 1 + root.shape[1] // _TRIED_COLUMNS
        explicit = step * (transposed[::step] @ root).nnz < 2 * root.nnz
        self._factors = [transposed @ root] if explicit else [root, transposed]

    def __matmul__(self, columns: Array) -> Array:
        for factor in self._factors:
            columns = factor @ columns
        return columns


class Information(NamedTuple):
    """The symmetric matrix `[[gram, cross], [cross', dense]]`. Usually there is only `dense`."""

    dense: Array
    cross: Array | None = None
    gram: Gram | None = None

    @property
    def many(self) -> int:
        """The number of entries in the sparse block."""
        return 0 if self.cross is None else len(self.cross)

    def times(self, vector: Array) -> Array:
        """The product with a vector, whose last entries may be left out as zeros."""
        first, rest = np.split(vector, [self.many])
        product = self.dense[:, : len(rest)] @ rest
        if self.gram is None or self.cross is None:
            return product
        head = self.gram @ first + self.cross[:, : len(rest)] @ rest
        return np.append(head, product + first @ self.cross)

    def rows(self, which: slice) -> Array:
        """Some whole rows, none of which is in the sparse block."""
        own = slice(which.start - self.many, which.stop - self.many)
        return (
            self.dense[own]
            if self.cross is None
            else np.hstack([self.cross.T[own], self.dense[own]])
        )

    def transformed(self, change: Callable[[Array], Array]) -> "Information":
        """In other coordinates. `change` acts on a last axis, and leaves the sparse entries be."""
        cross = None if self.cross is None else change(self.cross)
        return Information(change(change(self.dense).T), cross, self.gram)

    def toarray(self) -> Array:
        if self.gram is None or self.cross is None:
            return self.dense
        what = f"MCMC with {self.many:,} weights, which needs dense matrices,"
        require_memory(12.0 * (self.many + len(self.dense)) ** 2, what, "Use model.approximate().")
        return np.block([[self.gram @ np.eye(self.many), self.cross], [self.cross.T, self.dense]])
