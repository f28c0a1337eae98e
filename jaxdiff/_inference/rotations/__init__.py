"""Angular velocity from measured orientations."""
