"""Several scans, or the times of one, reconstructed alike."""
