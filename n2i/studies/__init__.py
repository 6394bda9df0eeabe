"""Many runs at once: sweeps, the paper's study, and their W&B dashboard."""
