"""The Bayesian treed Gaussian process of Gramacy and Lee (2008), for nsgp."""

from nsgp_treed.likelihood import TreedGP
from nsgp_treed.tables import COLUMNS, leaf_of

__all__ = ["COLUMNS", "TreedGP", "leaf_of"]
