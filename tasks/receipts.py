"""What a flow hears from a worker that has begun on its steps."""

from dataclasses import dataclass
from multiprocessing.connection import Connection

from readout.tasks.cache import Receipt
from readout.tasks.progress import Progress


@dataclass(frozen=True)
class Began:
    """The worker is at the step with this name and key."""

    name: str
    key: str


@dataclass(frozen=True)
class Advanced:
    """A loop of that step has come so far."""

    done: int
    total: int


@dataclass(frozen=True)
class Ended:
    """A step that failed has no ``receipt``."""

    key: str
    receipt: Receipt | None


class Receipts:
    """Closing the connection stops the worker."""

    def __init__(self, worker: Connection) -> None:
        self._worker = worker
        self._begun: dict[str, str] = {}
        self._ended: dict[str, Receipt | None] = {}

    def wait_for(self, name: str, key: str, progress: Progress) -> Receipt | None:
        """The step's receipt; None if the worker failed at it, or will not come to it."""
        while key not in self._ended and not self._worker.closed:
            # A step of this name with other arguments is of no use, nor is what builds on it.
            if name in self._begun.values() and key not in self._begun:
                self._worker.close()
                break
            try:
                message = self._worker.recv()
            except (EOFError, OSError):
                self._worker.close()
                break
            if isinstance(message, Began):
                self._begun[message.key] = message.name
            elif isinstance(message, Ended):
                self._ended[message.key] = message.receipt
            elif key in self._begun:
                progress.advanced(message.done, message.total)
        return self._ended.pop(key, None)
