"""Fits in HDF5 files. The layout is in docs/file-format.md."""
