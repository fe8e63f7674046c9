"""The options that the commands which run a flow have in common."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Options:
    """As given on the command line."""

    out: Path | None
    formats: str
    cache: bool = True
    blind: bool = False
    reason: str | None = None
    server: str | None = None
    dask: str | None = None
