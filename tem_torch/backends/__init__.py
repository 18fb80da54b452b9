"""The ways to take a stretch of steps: eagerly, or compiled."""
