"""Shortlists, which a device orders by its own set. Nothing here imports FAISS or h5py.

docs/formats.md specifies the format and the scores.
"""
