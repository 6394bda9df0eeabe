"""What a run keeps: its folder, checkpoints, logs, scores and pictures."""
