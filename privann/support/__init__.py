"""Errors, limits, files and threads: what every other layer stands on."""
