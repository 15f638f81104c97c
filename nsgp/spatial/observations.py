"""The observations in a tree of boxes, pooled where noise outweighs what pooling blurs."""

from dataclasses import replace

import numpy as np

from nsgp._ext import core
from nsgp._ext.kriging import partition
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.spatial.matern import matern

# Two observations count as one if their difference has less signal than this, for its noise.
LOSSLESS = 0.01
# A mean's misfit is shared by its neighbours, not independent as it is taken, so it counts double.
_CAUTION = 2.0
# In the tree, a range e times as long parts two rows as this many ranges of distance do. So a rare
# class of rows has nodes of its own, and is not hidden behind the common one.
_RANGES_A_FOLD = 2.0
# The first block's side, over the data's extent, and the share of it below their middle. They
# are irregular so that no grid has a row of sites on the edge of a block.
_SIDE, _BELOW = 1.0618034, 0.5127183


def _size_as_distance(points: Array, fields: Fields) -> Array:
    """A further coordinate, since rows with unlike ranges are less correlated however close."""
    d = points.shape[1]
    # The range along one oblique direction, so that shapes of one size differ too.
    direction = np.sqrt(np.arange(d, 2 * d) / np.arange(d, 2 * d).sum())
    squared = np.einsum("nij,i,j->n", fields.anisotropy, direction, direction)
    if not np.all((squared > 0) & (squared < np.inf)):
        raise core.InvalidFields
    log_range = np.log(squared) / 2
    # Beyond the data's extent, a larger unit would only cut smooth fields into slivers.
    unit = min(_RANGES_A_FOLD * np.exp(np.median(log_range)), np.ptp(points) or np.inf)
    return unit * log_range


class ObservationTree:
    """A `partition.box_tree` with one observation for each node; see `_ext/kriging/pooling.pxi`.

    Its coordinates are whitened, so that the fields' mean anisotropy is a circle. Nothing in it
    depends on the order of the rows. `lossless` is as `LOSSLESS`; at 0, only true repeats count
    as one observation.

    Attributes:
        corner: With `side`, a cube that holds the data. Blocks are its parts and its neighbours'.
    """

    def __init__(self, coords: Array, fields: Fields, smoothness: float, lossless: float) -> None:
        n, d = coords.shape
        self.matern, self.isotropic = matern(smoothness), fields.isotropic
        self.origin, self.whitener = np.median(coords, axis=0), np.eye(d)
        if not fields.isotropic:
            entries = fields.anisotropy.reshape(n, d * d)
            shape = (1 / np.einsum("nii->n", fields.anisotropy)) @ entries / n
            try:
                self.whitener = np.linalg.inv(np.linalg.cholesky(shape.reshape(d, d)))
            except np.linalg.LinAlgError:
                raise core.InvalidFields from None
            white = (entries @ np.kron(self.whitener, self.whitener).T).reshape(n, d, d)
            fields = replace(fields, anisotropy=(white + white.swapaxes(1, 2)) / 2)
        points = self.whiten(coords)
        key = _size_as_distance(points, fields)
        self.box, self.size, leaf_row = partition.box_tree(points, key)
        self.records, self.best, self.distinct, self.parts, self.terms = core.pool(
            self.box, self.size, leaf_row, points, fields, self.matern, lossless, _CAUTION
        )
        low, high = self.box[0].reshape(2, d)
        self.side = _SIDE * ((high - low).max() or np.sqrt(fields.anisotropy[:, 0, 0].max()))
        self.corner = (low + high) / 2 - _BELOW * self.side

    def whiten(self, coords: Array) -> Array:
        # Not by BLAS, whose rounding of a row depends on its place and would part repeats.
        shifted = coords - self.origin
        return np.add.reduce([shifted[:, [j]] * axis for j, axis in enumerate(self.whitener.T)])
