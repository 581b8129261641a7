"""The decorator that marks a plugin's hooks."""

import pluggy

PROJECT = "constrainkf"
hookimpl = pluggy.HookimplMarker(PROJECT)
"""The decorator for a plugin's hooks."""
