"""From a scan to a stored volume."""
