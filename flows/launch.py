"""Start a flow from the command line or from Python: server, task runner, and errors in clear."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from readout.engine.audit.request import Occasion
from readout.engine.errors import ReadoutError
from readout.flows.progress import Progress
from readout.flows.server import embedded_server, existing_server
from readout.flows.settings import quick_imports


@dataclass(frozen=True)
class Launch:
    """How flows are to run. Prefect stores a flow's parameters, so this reaches them by context."""

    occasion: Occasion
    progress: Progress = field(default_factory=Progress)
    server: str | None = None
    dask: str | None = None


_current: ContextVar[Launch] = ContextVar("launch")


def current_launch() -> Launch:
    """That of the flow which is running. Flows go to Dask by value, which the variable cannot."""
    return _current.get()


def users_server(given: str | None) -> str | None:
    """The server that the user points to; a Prefect profile or an .env file does not count."""
    return given or os.environ.get("PREFECT_API_URL") or None


class Launcher:
    """Calls flows while the server is up."""

    def __init__(self, runner: Any) -> None:
        self._runner = runner

    def call(self, entry: str, **parameters: object) -> Any:
        """Run the flow ``module:name``, and raise its own error if it fails."""
        module, name = entry.split(":")
        with quick_imports():
            from prefect.exceptions import TerminationSignal

            from readout.tasks.cached import Withheld

            flow = getattr(import_module(f"readout.flows.{module}"), name)
        try:
            return (flow.with_options(task_runner=self._runner) if self._runner else flow)(
                **parameters
            )
        except Withheld as withheld:
            error = withheld.error
        except TerminationSignal:
            raise KeyboardInterrupt from None
        raise error


@contextmanager
def launcher(launch: Launch) -> Iterator[Launcher]:
    """One server, and one cluster if asked for, for all the flows of a command."""
    if launch.dask and find_spec("prefect_dask") is None:
        raise ReadoutError(
            "--dask needs the extra of that name. In the project's folder: pip install '.[dask]'"
        )
    url = users_server(launch.server)
    launch.progress.started("starting Prefect")
    with ExitStack() as stack:
        server = stack.enter_context(existing_server(url) if url else embedded_server())
        if url:
            launch.progress.say(f"Using the Prefect server at {server.url}")
        stack.callback(_current.reset, _current.set(launch))
        runner = None
        if launch.dask:
            from readout.flows.cluster import dask_runner

            runner = stack.enter_context(dask_runner(launch.dask))
        yield Launcher(runner)
