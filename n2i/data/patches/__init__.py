"""Patches of whole volumes, measured or simulated, for the volume networks."""
