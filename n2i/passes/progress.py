"""What a job tells of how it is going."""

import warnings


class Progress:
    """Raises a job's warnings as Python's, and is otherwise silent. Override what you want to hear."""

    def say(self, text: str) -> None:
        """A sentence on what begins, or on what was found."""

    def warn(self, text: str) -> None:
        """What may make the result wrong."""
        warnings.warn(text, stacklevel=2)

    def advance(self, task: str, share: float) -> None:
        """That `share` of the task is done. It starts with 0 and ends with 1."""


class SilentProgress(Progress):
    """For what would only repeat a warning, such as all processes but the first."""

    def warn(self, text: str) -> None:
        pass
