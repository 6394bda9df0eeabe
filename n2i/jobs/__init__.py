"""Whole pieces of work as typed functions: reconstruct a scan, run the study."""
