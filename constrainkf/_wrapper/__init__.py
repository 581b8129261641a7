"""The wrapper that users hold, and the driver behind it."""
