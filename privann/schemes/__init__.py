"""Mechanisms: one file each, with its calibration, its perturbation and its estimator."""
