"""The errors that constrainkf raises on purpose."""


class ConstraintError(ValueError):
    """Base of every error raised on purpose. The filter is left as it was before the call."""


class InfeasibleError(ConstraintError):
    """No state meets all the constraints."""


class ConvergenceError(ConstraintError):
    """An iteration stalled, or reached its cap."""


class PluginError(ConstraintError):
    """A plugin is missing, malformed, or returned a result that cannot be used."""
