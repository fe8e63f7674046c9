"""Time Readout and, where R has them, rbmi, mmrm and mice on the same work.

    python benchmarks/run.py DATA_FOLDER [--only KEY ...] [--no-peers]

The folder holds the public data sets that examples/README.md lists. The tables are Markdown.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import phase3
from measure import Measured, command_seconds, measured
from works import small_plan, works

from readout.engine.qualification.checks import CASES

HERE = Path(__file__).parent
PEER_MINUTES = 15
# A machine's speed can change between two timings as short as this, so they are taken in turns.
SHORT_SECONDS, TURNS = 10, 7


def peer(script: str, folder: Path, key: str) -> list[str] | None:
    """The peer's CPU seconds, its estimate and how it was timed; None without R or the packages."""
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(
        ["Rscript", HERE / script, folder, key],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        timeout=60 * PEER_MINUTES,
    )
    if done.returncode == 3:
        return None
    if done.returncode:
        sys.exit(f"The peer failed on {key}:\n{done.stderr}")
    return done.stdout.splitlines()[-1].split("\t")


def head(*cells: str) -> None:
    """Begin a table."""
    print(f"\n| {' | '.join(cells)} |\n|{'---|' * len(cells)}")


def row(*cells: str) -> None:
    """Print a table's row as soon as it is known."""
    print(f"| {' | '.join(cells)} |", flush=True)


def figures(own: Measured) -> list[str]:
    """The CPU time and the memory."""
    return [f"{own.cpu:.3g}", f"{own.megabytes:.0f}"]


def beside(own: Measured, found: list[str]) -> list[str]:
    """The peer's time, the ratio, how the peer was timed, and both estimates."""
    seconds, estimates = float(found[0]), f"{own.estimate:.4f}, {float(found[1]):.4f}"
    return [f"{seconds:.4g}", f"{seconds / own.cpu:,.0f}", found[2], estimates]


def typical_pair(folder: Path, where: tuple[str, Path], key: str) -> tuple[Measured, list[str]]:
    """Of several turns of Readout and its peer, the one with the median ratio."""
    pairs = [(measured("work", folder, key), peer(*where, key)) for _ in range(TURNS)]
    pairs.sort(key=lambda pair: float(pair[1][0]) / pair[0].cpu)
    (own, found), ratios = pairs[TURNS // 2], [float(f[0]) / o.cpu for o, f in pairs]
    return own, [*found[:2], f"median of {TURNS} turns, from {ratios[0]:.0f} to {ratios[-1]:.0f}"]


def small_works(folder: Path, only: list[str], with_peers: bool) -> None:
    """The papers' trials and the weight trial."""
    head("Work", "CPU, s", "Memory, MB", "Goal", "Peer's CPU, s", "Ratio", "Timing", "Estimates")
    for work in works(folder):
        if only and work.key not in only:
            continue
        own = measured("work", folder, work.key)
        if not work.recorded:
            row(work.title, *figures(own), f"{work.seconds} s" if work.seconds else "")
            continue
        where = ("mice.R", CASES) if work.key in ("mice", "w1-mmrm") else ("peers.R", folder)
        found = peer(*where, work.key) if with_peers else None
        if found and float(found[0]) < SHORT_SECONDS:
            own, found = typical_pair(folder, where, work.key)
        found = found or [str(work.recorded), "nan", "recorded, not measured here"]
        row(work.title, *figures(own), f"{work.ratio:,} times", *beside(own, found))
    if not only or "logistic" in only:
        title = "Logistic regression of 1,000 imputations of 1,000 subjects"
        row(title, *figures(measured("logistic")), "1 s")


def large_trials(scratch: Path, with_peers: bool) -> None:
    """3,000 subjects, beside rbmi's jackknife; its Bayesian draws need Stan, and are not timed."""
    head("J2R", "CPU, s", "Memory, MB", "Peer's CPU, s", "Ratio", "Timing", "Estimates")
    for key, design in phase3.DESIGNS.items():
        own, rest = measured("design", json.dumps(vars(design))), []
        if with_peers and key in ("sites-jackknife", "visits-jackknife"):
            design.frame().to_csv(scratch / "phase3.csv", index=False)
            try:
                found = peer("peers.R", scratch, key)
                rest = beside(own, found) if found else []
            except subprocess.TimeoutExpired:
                rest = ["", "", f"stopped after {PEER_MINUTES} minutes"]
        row(key, *figures(own), *rest)


def growth(scratch: Path) -> None:
    """Each size, and ten times as much."""
    head("Size", "CPU, s", "Memory, MB", "Ten times: CPU, s", "Memory, MB")
    for size, design in phase3.GROWTH:
        larger = replace(design, **{size: 10 * getattr(design, size)})
        both = [measured("design", json.dumps(vars(own))) for own in (design, larger)]
        title = f"{getattr(design, size):,} {size}, {design.method}"
        row(title, *figures(both[0]), *figures(both[1]))
    both = [measured("file", phase3.write_study(scratch, endpoints)) for endpoints in (3, 30)]
    row("3 endpoints", *figures(both[0]), *figures(both[1]))


def large_files(scratch: Path) -> None:
    """An MMRM of one parameter among 60."""
    head("File", "Size, MB", "CPU, s", "Memory, MB")
    for suffix in ("csv", "xpt"):
        plan = phase3.write_laboratory(scratch, suffix, subjects=4000)
        size = (scratch / f"adlb.{suffix}").stat().st_size / 1e6
        row(suffix, f"{size:.0f}", *figures(measured("file", plan)))


def whole_runs(folder: Path, scratch: Path) -> None:
    """Wall times of the command."""
    head("Run", "New home, s", "Without the cache, s", "From the cache, s")
    commands = {
        "Small plan": ["run", small_plan(folder, scratch)],
        "Demo": ["demo"],
        "Ten endpoints": ["run", phase3.write_study(scratch), "--formats", "html,pdf"],
    }
    for title, arguments in commands.items():
        row(title, *(f"{seconds:.1f}" for seconds in command_seconds(*arguments)))


def main() -> None:
    """Print the tables that were asked for."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        help="keys in works.py, logistic, large, growth, files, runs",
    )
    parser.add_argument("--no-peers", action="store_true", help="use the recorded timings")
    args = parser.parse_args()
    folder, with_peers = args.folder.absolute(), not args.no_peers
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        tables = {
            "large": lambda: large_trials(Path(scratch), with_peers),
            "growth": lambda: growth(Path(scratch)),
            "files": lambda: large_files(Path(scratch)),
            "runs": lambda: whole_runs(folder, Path(scratch)),
        }
        if not args.only or set(args.only) - set(tables):
            small_works(folder, args.only, with_peers)
        for key, table in tables.items():
            if not args.only or key in args.only:
                table()


if __name__ == "__main__":
    main()
