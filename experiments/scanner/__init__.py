"""Calibration and naming on scans that the product's own scanner model did not make."""
