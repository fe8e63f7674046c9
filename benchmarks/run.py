"""Time Readout and, where R has them, rbmi, mmrm and mice on the same work.

    python benchmarks/run.py DATA_FOLDER [--only KEY ...] [--no-peers]

The folder holds the public data sets that examples/README.md lists. Each piece of work runs in a
process of its own, so that its peak memory is known.
"""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import phase3
from works import large_trial, logistic_trial, works

import readout
from readout.engine.qualification.checks import CASES

HERE = Path(__file__).parent
SIZES = (2_500, 5_000, 10_000)
PHASE_3 = [f"{design}-{method}" for design in phase3.DESIGNS for method in phase3.METHODS]


def measure(key: str, folder: Path) -> dict[str, float]:
    """The median CPU and wall time of ``readout.analyse``, reading included, after one warm-up."""
    if key.isdigit():
        plan, frame = large_trial(int(key))
    elif key in PHASE_3:
        plan, frame = phase3.work(key)
    elif key == "logistic":
        plan, frame = logistic_trial()
        readout.analyse(plan, frame)
    else:
        plan, frame = next(work.plan for work in works(folder) if work.key == key), None
        readout.analyse(plan)
    times: list[tuple[float, float]] = []
    is_large = key.isdigit() or key in PHASE_3
    while not times or (
        not is_large and len(times) < 9 and (len(times) < 3 or sum(t[1] for t in times) < 5)
    ):
        cpu, wall = time.process_time(), time.perf_counter()
        results = readout.analyse(plan, frame)
        estimates = results.estimates
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    estimate = estimates.query("parameter == 'difference'")["estimate"].iloc[-1]
    cpu, wall = (statistics.median(values) for values in zip(*times, strict=True))
    return {"cpu": cpu, "wall": wall, "megabytes": peak_megabytes(), "estimate": float(estimate)}


def peak_megabytes() -> float:
    """This process's peak resident memory; NaN on Windows."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_own_process(key: str, folder: Path) -> dict[str, float]:
    """As ``measure``."""
    command = [sys.executable, __file__, str(folder), "--measure", key]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peer(key: str, folder: Path) -> list[str] | None:
    """The peer's CPU seconds, its estimate and how it was timed; None without R or the packages."""
    if not shutil.which("Rscript"):
        return None
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    script = [HERE / "peers.R", folder]
    if key in ("mice", "w1-mmrm"):
        script = [HERE / "mice.R", CASES]
    done = subprocess.run(["Rscript", *script, key], capture_output=True, text=True, env=one_thread)
    if done.returncode == 3:
        return None
    if done.returncode:
        sys.exit(f"The peer failed on {key}:\n{done.stderr}")
    return done.stdout.splitlines()[-1].split("\t")


def command_seconds(study: bool) -> list[float]:
    """The wall time of the demo or of a large study in a new home, and then from the cache."""
    with tempfile.TemporaryDirectory() as scratch:
        seconds, arguments = [], ["demo"]
        if study:
            arguments = ["run", str(phase3.write_study(Path(scratch))), "--formats", "html,pdf"]
        for _ in range(2):
            started = time.perf_counter()
            environment = os.environ | {"READOUT_HOME": f"{scratch}/home"}
            subprocess.run(
                [sys.executable, "-m", "readout", *arguments],
                cwd=scratch,
                env=environment,
                check=True,
                stdout=subprocess.DEVNULL,
            )
            seconds.append(time.perf_counter() - started)
        return seconds


def main() -> None:
    """Print the tables as Markdown."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--only", nargs="+", help="keys in works.py, logistic, large, phase3, demo, study"
    )
    parser.add_argument("--no-peers", action="store_true", help="use the recorded timings")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure, args.folder)))
        return

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | CPU, s | Memory, MB | Peer's CPU, s | Ratio | Goal | Peer timing | Estimates |")
    print("|---|--:|--:|--:|--:|--:|---|---|")
    for work in works(args.folder):
        if args.only and work.key not in args.only:
            continue
        own = in_own_process(work.key, args.folder)
        rest = f" | | {f'{work.seconds} s' if work.seconds else ''} | |"
        if work.recorded:
            found = None if args.no_peers else peer(work.key, args.folder)
            seconds, how = (
                (float(found[0]), found[2])
                if found
                else (work.recorded, "recorded, not measured here")
            )
            estimates = f"{own['estimate']:.4f}, {float(found[1]):.4f}" if found else ""
            rest = (
                f"{seconds:.4g} | {seconds / own['cpu']:,.0f} | {work.ratio:,} | {how} | "
                f"{estimates}"
            )
        print(f"| {work.title} | {own['cpu']:.3f} | {own['megabytes']:.0f} | {rest} |", flush=True)
    if not args.only or "logistic" in args.only:
        own = in_own_process("logistic", args.folder)
        title = "Logistic regression of 1,000 imputations of 1,000 subjects"
        print(f"| {title} | {own['cpu']:.3f} | {own['megabytes']:.0f} | | | 1 s | | |", flush=True)
    if not args.only or "large" in args.only:
        print(
            "\n| Subjects by 12 visits, J2R by jackknife | Wall, s | CPU, s | Memory, MB "
            "|\n|--:|--:|--:|--:|"
        )
        for size in SIZES:
            own = in_own_process(str(size), args.folder)
            print(
                f"| {size:,} | {own['wall']:.1f} | {own['cpu']:.1f} | {own['megabytes']:.0f} |",
                flush=True,
            )
    if not args.only or "phase3" in args.only:
        print("\n| 3,000 subjects, J2R | Wall, s | CPU, s | Memory, MB |\n|---|--:|--:|--:|")
        for key in PHASE_3:
            own = in_own_process(key, args.folder)
            print(f"| {key} | {own['wall']:.1f} | {own['cpu']:.1f} | {own['megabytes']:.0f} |")
    for key in ("demo", "study"):
        if not args.only or key in args.only:
            new, cached = command_seconds(key == "study")
            print(f"\nThe {key}: {new:.1f} s in a new home, {cached:.1f} s from the cache.")


if __name__ == "__main__":
    main()
