"""A step is a pure function with its arguments; the flow caches steps and ``analyse`` runs them."""

from collections.abc import Callable
from functools import cache
from typing import Any, Generic, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class Step(Generic[Result]):
    """A call still to be made. An argument that is itself a step stands for that step's result.

    The function may depend on its arguments alone, since they make up its cache key.
    """

    def __init__(self, name: str, function: Callable[..., Result], /, **arguments: object) -> None:
        self.name = name
        self.function = function
        self.arguments = arguments

    def compute(self, arguments: dict[str, object]) -> Result:
        """Make the call, on one BLAS thread: small matrices go faster, and sums keep one order."""
        with _thread_pools().limit(limits=1, user_api="blas"):
            return self.function(**arguments)


class Executor(Protocol):
    """Gives a step's result, computing each step at most once."""

    def __call__(self, step: Step[Result], /) -> Result:
        """The result of ``step``."""
        ...


class InMemory:
    """The executor that uses no cache and writes nothing."""

    def __init__(self) -> None:
        self._results: dict[Step[Any], Any] = {}

    def __call__(self, step: Step[Result], /) -> Result:
        """The result of ``step``."""
        if step not in self._results:
            arguments = {
                name: self(value) if isinstance(value, Step) else value
                for name, value in step.arguments.items()
            }
            self._results[step] = step.compute(arguments)
        result: Result = self._results[step]
        return result


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
