"""Sketch and index files: HDF5, and JSON Lines reports."""
