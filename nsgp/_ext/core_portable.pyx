"""The vectorised core, compiled with the portable flags of setup.py."""

include "core.pxi"
