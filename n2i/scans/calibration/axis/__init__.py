"""Finding the rotation axis: its column, its tilt, and the direction and range of the turn."""
