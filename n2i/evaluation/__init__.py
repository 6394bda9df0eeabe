"""Measurements: scores, held-out views, planted features, generalisation."""
