"""Time one piece of work in a process of its own, so that its peak memory is known."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import phase3
from works import logistic_trial, works

import readout


@dataclass(frozen=True)
class Measured:
    """Seconds, the peak memory, and the last difference that was estimated."""

    cpu: float
    wall: float
    megabytes: float
    estimate: float


def measured(kind: str, *arguments: object) -> Measured:
    """A ``work`` of a folder by its key, the ``logistic`` one, a ``design`` or a plan ``file``."""
    command = [sys.executable, __file__, kind, *map(str, arguments)]
    return Measured(
        **json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    )


def _measure(kind: str, *arguments: str) -> Measured:
    """``readout.analyse``, reading included: once if large, else the median after a warm-up."""
    frame = None
    if kind == "design":
        design = phase3.Design(**json.loads(arguments[0]))
        plan, frame = design.plan(), design.frame()
    elif kind == "file":
        plan = readout.load_plan(arguments[0])
    elif kind == "logistic":
        plan, frame = logistic_trial()
    else:
        plan = next(work.plan for work in works(Path(arguments[0])) if work.key == arguments[1])
    analyse, is_small = readout.analyse, kind in ("work", "logistic")
    if is_small:
        analyse(plan, frame)
    times: list[tuple[float, float]] = []
    while not times or (
        is_small and len(times) < 25 and (len(times) < 3 or sum(t[1] for t in times) < 5)
    ):
        cpu, wall = time.process_time(), time.perf_counter()
        estimates = analyse(plan, frame).estimates
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    estimate = estimates.query("parameter == 'difference'")["estimate"].iloc[-1]
    cpu, wall = (statistics.median(values) for values in zip(*times, strict=True))
    return Measured(cpu, wall, _peak_megabytes(), float(estimate))


def _peak_megabytes() -> float:
    """This process's peak resident memory; NaN but on Linux."""
    if sys.platform != "linux":
        return float("nan")
    # The figure of getrusage would include the memory of the process that started this one.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM"))


def command_seconds(*arguments: object) -> list[float]:
    """A command's wall time in a new home, then again without the cache, then from the cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as scratch:
        for options in ([], ["--no-cache"], []):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "readout", *map(str, arguments), *options],
                cwd=scratch,
                env=os.environ | {"READOUT_HOME": f"{scratch}/home"},
                check=True,
                stdout=subprocess.DEVNULL,
            )
            seconds.append(time.perf_counter() - started)
    return seconds


if __name__ == "__main__":
    print(json.dumps(vars(_measure(*sys.argv[1:]))))
