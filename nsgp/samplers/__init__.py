"""Samplers: updates of a vector under a log density. They know nothing of space."""

import functools

from nsgp import moved

__getattr__ = functools.partial(moved.submodule, __name__)
