"""The vectorised core, compiled with the avx2 flags of setup.py."""

include "core.pxi"
