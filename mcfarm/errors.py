"""The two ways a job can fail."""


class InputError(ValueError):
    """A job's description is wrong. Raised before any task runs, unless only a run can tell."""

    def __init__(self, message: str, product: str | None = None) -> None:
        super().__init__(message)
        self.product = product  # the product at fault, so that a job can point to its row


class SimulationError(RuntimeError):
    """A run produced, or is bound to produce, numbers that must not be reported."""
