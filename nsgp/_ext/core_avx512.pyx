"""The vectorised core, compiled with the avx512 flags of setup.py."""

include "core.pxi"
