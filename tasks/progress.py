"""How a flow tells its caller what it is doing, without going through Prefect's logs."""

from readout.engine.audit.manifest import TaskRecord


class Progress:
    """Listens and says nothing; the command line's subclass prints."""

    def say(self, message: str) -> None:
        """Something that the user should know."""

    def started(self, name: str) -> None:
        """A stage or a step has begun."""

    def advanced(self, done: int, total: int) -> None:
        """A loop of the step in hand has begun, or has come so far."""

    def finished(self, task: TaskRecord) -> None:
        """A step's result is there."""

    def failed(self, name: str) -> None:
        """A step has failed."""


class WithoutOutcomes(Progress):
    """Passes on how far steps have come; the flow will tell how they ended."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def started(self, name: str) -> None:
        """Pass it on."""
        self._progress.started(name)

    def advanced(self, done: int, total: int) -> None:
        """Pass it on."""
        self._progress.advanced(done, total)
