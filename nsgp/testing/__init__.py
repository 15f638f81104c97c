"""Conformance checks for plugins. Each takes an instance or a registered name.

They are seeded, take seconds at most, need no test framework, and raise `AssertionError` with
the cause. In pytest: `def test_conforms(): nsgp.testing.check_process(MyProcess())`.
"""

from nsgp.testing.families import check_family
from nsgp.testing.likelihoods import check_likelihood
from nsgp.testing.predictors import check_predictor
from nsgp.testing.processes import check_process
from nsgp.testing.samplers import check_sampler
from nsgp.testing.structures import check_structure

__all__ = [
    "check_family",
    "check_likelihood",
    "check_predictor",
    "check_process",
    "check_sampler",
    "check_structure",
]
