"""Errors that a detector pixel repeats in many views. They reconstruct as rings."""
