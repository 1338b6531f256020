"""The two ways a job can fail."""


class InputError(ValueError):
    """A job's description is wrong. Raised before any task runs, unless only a run can tell."""


class SimulationError(RuntimeError):
    """A run produced, or is bound to produce, numbers that must not be reported."""
