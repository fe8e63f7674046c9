"""A flow of your own around Readout's: wait for a delivery, run the plan, pass the report on.

Usage: python delivery_flow.py plan.toml inbox/DELIVERED outbox
"""

import shutil
import sys
from pathlib import Path

from prefect import flow, task

import readout


@task(retries=60, retry_delay_seconds=60)
def wait_for_delivery(marker: Path) -> None:
    """Data management writes the marker once the data files are complete."""
    if not marker.exists():
        raise FileNotFoundError(f"{marker} has not arrived")


@task
def pass_on(report: Path, outbox: Path) -> Path:
    """Put the report where the medical writers look for it."""
    outbox.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copy(report, outbox / f"{report.parent.name}.pdf"))


@flow
def report_on_delivery(plan: Path, marker: Path, outbox: Path) -> Path:
    """Run the readout as a subflow, once the data are there."""
    wait_for_delivery(marker)
    run = readout.readout_flow(plan, formats="pdf", reason="New data delivery")
    return pass_on(run.folder / "report.pdf", outbox)


if __name__ == "__main__":
    print(report_on_delivery(*map(Path, sys.argv[1:])))
