"""Run the command as a real process."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import forkserver
from pathlib import Path

import pytest
from trials import MMRM, imputing, simulate, write_study

from readout.cli import main

ANALYSES = [MMRM | {"id": "primary"}, imputing("j2r") | {"id": "j2r"}]


def small_study(folder, *more, **tables):
    return write_study(folder, simulate(), *ANALYSES, *more, **tables)


def start(*arguments, cwd, prelude="", **environment):
    """``prelude`` is Python that runs in the process before the command does."""
    code = f"{prelude}\nimport sys\nfrom readout.cli import main\nsys.argv[0] = 'readout'\nmain()"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=cwd,
        env=os.environ
        | {"PYTHONUNBUFFERED": "1"}
        | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        encoding="utf-8",
    )


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    return _checked(subprocess.CompletedProcess(process.args, process.returncode, out, err), status)


def _checked(done, status):
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr, done.stderr
    return done


def fresh_command(*arguments, cwd, status=0, **keys):
    """For tests of what a command imports, or of what happens as it does."""
    return finish(start(*arguments, cwd=cwd, **keys), status)


def command(*arguments, cwd, status=0, prelude="", **environment):
    """On Linux, the process is forked from one that has done the imports, which take seconds."""
    if sys.platform != "linux":
        return fresh_command(*arguments, cwd=cwd, status=status, prelude=prelude, **environment)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["preloaded"])
    # The server is started with this path.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
        forkserver.ensure_running()
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    with tempfile.TemporaryDirectory() as scratch:
        streams = Path(scratch, "out"), Path(scratch, "err")
        given = ([*map(str, arguments)], cwd, prelude, environment, streams)
        process = context.Process(target=_forked_command, args=given)
        process.start()
        try:
            process.join(240)
        finally:
            process.kill()
        out, err = (path.read_text(encoding="utf-8") for path in streams)
    return _checked(subprocess.CompletedProcess(arguments, process.exitcode, out, err), status)


def _forked_command(arguments, cwd, prelude, environment, streams):
    for descriptor, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["readout", *arguments]
    exec(prelude, {})
    main()


def read_until(process, text):
    for line in process.stdout:
        if text in line:
            return line
    raise AssertionError(f"the process ended without printing {text!r}: {process.stderr.read()}")


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def manifest(run):
    return json.loads((run / "manifest.json").read_text())


def events(folder):
    log = folder / "readout-log.jsonl"
    return (
        [json.loads(line)["event"] for line in log.read_text().splitlines()] if log.exists() else []
    )
