"""The two ways a job can fail, and how their messages are shown."""


class InputError(ValueError):
    """A job's description is wrong. Raised before any task runs, unless only a run can tell."""

    def __init__(self, message: str, product: str | None = None) -> None:
        super().__init__(message)
        self.product = product  # the product at fault, so that a job can point to its row


class SimulationError(RuntimeError):
    """A run produced, or is bound to produce, numbers that must not be reported."""


def printable(text: str) -> str:
    """Show control characters as escapes, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
