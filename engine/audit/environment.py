"""What, besides plan and data, can change a result: the engine's source and the libraries."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from readout.engine.audit.codec import fingerprint

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "arviz-stats",
    "formulaic",
    "pydantic",
    "pyreadstat",
    "openpyxl",
    "pyarrow",
    "matplotlib",
    "jinja2",
    "weasyprint",
    "pikepdf",
    "prefect",
)


@cache
def versions() -> dict[str, str]:
    """Readout, the SHA-256 of its engine and templates, Python, the platform and the libraries."""
    source = hashlib.sha256()
    for package in ("readout.engine", "readout.templates"):
        root = Path(str(files(package)))
        for path in sorted(p for p in root.rglob("*") if p.suffix in (".py", ".jinja", ".css")):
            content = path.read_bytes().replace(b"\r\n", b"\n")
            source.update(
                f"{path.relative_to(root).as_posix()} {len(content)}\n".encode() + content
            )
    return {
        "readout": version("trial-readout"),
        "engine": source.hexdigest(),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        **{name: version(name) for name in _LIBRARIES},
    }


def installation() -> str:
    """One hash for all of ``versions``."""
    return fingerprint(versions())
