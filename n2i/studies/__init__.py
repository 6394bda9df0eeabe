"""Many runs at once: the paper's study."""
