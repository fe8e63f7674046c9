"""Record a run: log its start and its end, describe it in a manifest, and seal its folder."""

import hashlib
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from math import isnan
from pathlib import Path

import pandas as pd

from readout.engine.audit import manifest as records
from readout.engine.audit.environment import versions
from readout.engine.audit.files import check_vacant, write_folder
from readout.engine.audit.inputs import Inputs
from readout.engine.audit.log import Entry, Log, now
from readout.engine.audit.request import Request
from readout.engine.data.disposition import count_disposition
from readout.engine.errors import InputError, original_of
from readout.engine.inference.testing import Hypothesis
from readout.engine.plan.toml_file import load_plan
from readout.engine.results import Results


class Run:
    """A finished readout: its ``folder``, its ``results`` and its ``manifest``."""

    def __init__(self, folder: Path, results: Results, manifest: records.Manifest) -> None:
        self.folder, self.results, self.manifest = folder, results, manifest

    @property
    def estimates(self) -> pd.DataFrame:
        """The table of ``results.csv``."""
        return self.results.estimates

    def __fspath__(self) -> str:
        return str(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"


class RunRecord:
    """A run that the log knows to have started, from the log's ``entry``."""

    def __init__(self, request: Request, inputs: Inputs, log: Log, entry: Entry) -> None:
        self.request, self.inputs, self.log = request, inputs, log
        self.run: str = entry["run"]
        self.started: str = entry["time"]
        stamp = self.started.replace("-", "").replace(":", "")
        self.folder = request.out or log.path.parent / f"{stamp}-{self.run[:8]}"

    def kept_names(self) -> dict[str, str]:
        """Where in the run folder each kept input goes, by its kind."""
        sources, kept = self.inputs.sources, {"plan": "plan.toml"}
        for kind, source in sources.items():
            if self.inputs.plan.audit.keep_inputs and kind not in kept:
                name = f"inputs/{source.name}"
                taken = any(
                    n.lower() == name.lower() and sources[k] != source for k, n in kept.items()
                )
                kept[kind] = f"inputs/{kind}-{source.name}" if taken else name
        return kept

    def manifest(self, results: Results, warnings: list[str]) -> records.Manifest:
        """The manifest, as yet without tasks and outputs."""
        trial, counts = results.trial, count_disposition(results.trial)
        inputs, request, kept = self.inputs, self.request, self.kept_names()
        return records.Manifest(
            run=self.run,
            study=results.plan.study.id,
            readout=inputs.fingerprint(request.formats),
            **vars(request.invocation),
            rerun_of=inputs.rerun_of,
            started=self.started,
            finished="",
            formats=list(request.formats),
            seed=results.plan.study.seed,
            versions=versions(),
            inputs=[
                records.InputFile(
                    kind=kind,
                    path=str(inputs.paths[kind]),
                    name=source.name,
                    sha256=source.sha256,
                    bytes=len(source.content),
                    encoding=trial.encodings.get(source.name),
                    kept=kept.get(kind),
                )
                for kind, source in inputs.sources.items()
            ],
            rows=[records.Rows(**vars(count)) for count in trial.row_counts],
            subjects=dict(zip(trial.arms, counts.subjects.tolist(), strict=True)),
            observed={
                arm: dict(zip(trial.visits, n, strict=True))
                for arm, n in zip(trial.arms, counts.observed.T.tolist(), strict=True)
            },
            tasks=[],
            warnings=warnings,
            fallbacks={
                name: list(fit.passed_over)
                for name, r in results.analyses.items()
                if (fit := r.findings.fit) and fit.passed_over
            },
            conclusions=_conclusions(results),
            outputs={},
        )

    def seal(self, manifest: records.Manifest, files: Mapping[str, bytes]) -> None:
        """Write the folder in one step, and enter the manifest's hash in the log."""
        content = manifest.to_json()
        write_folder(self.folder, {**files, records.NAME: content}, self.inputs.plan.audit.shared)
        try:
            self.log.append(
                "completed",
                run=self.run,
                plan=str(self.inputs.paths["plan"]),
                folder=self.folder.name,
                readout=manifest.readout,
                manifest=hashlib.sha256(content).hexdigest(),
            )
        except OSError:
            # A run that the log does not know is no run.
            shutil.rmtree(self.folder, ignore_errors=True)
            raise


@contextmanager
def recording(request: Request, inputs: Inputs) -> Iterator[RunRecord]:
    """Log the start of a run, and its failure or interruption within the block."""
    log = request.log(inputs.plan)
    with _logged_attempt(log, request) as entry:
        record = RunRecord(request, inputs, log, entry)
        check_vacant(record.folder)
        yield record


@contextmanager
def logging_refusal(request: Request) -> Iterator[None]:
    """Log a fault in the inputs as a failed run, if it is known where the log is."""
    try:
        yield
    except (InputError, OSError):
        plan = None
        with suppress(InputError):
            plan = load_plan(request.plan)
        if plan:
            log = request.log(plan)
        elif request.runs:
            log = Log(request.runs)
        else:
            raise
        with _logged_attempt(log, request):
            raise


def completed(
    manifest: records.Manifest, files: Mapping[str, bytes], tasks: list[records.TaskRecord]
) -> records.Manifest:
    """The manifest with the time, the ``tasks`` so far and the hashes of the ``files``."""
    outputs = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(files.items())}
    return manifest.model_copy(update={"finished": now(), "tasks": tasks, "outputs": outputs})


@contextmanager
def _logged_attempt(log: Log, request: Request) -> Iterator[Entry]:
    run = uuid.uuid4().hex[:16]
    entry = log.append("started", run=run, plan=str(request.plan), **vars(request.invocation))
    try:
        yield entry
    except BaseException as raised:
        error = original_of(raised)
        with suppress(OSError):  # On a full disk the start stands alone, as after a kill.
            event = "failed" if isinstance(error, Exception) else "interrupted"
            log.append(event, run=run, error=f"{type(error).__name__}: {error}")
        raise


def _conclusions(results: Results) -> list[records.Conclusion]:
    hypothesis = Hypothesis.of(results.plan)
    return [
        records.Conclusion(
            analysis=name,
            parameter=e.quantity.parameter,
            arm=e.quantity.arm,
            visit=e.quantity.visit,
            estimate=e.estimate,
            p=None if isnan(e.p) else e.p,
            significant=hypothesis.conclusion(e),
            at=e.quantity.at,
        )
        for name in results.analyses
        for e in results.comparisons(name)
        if e.quantity.parameter != "quantile-difference" and e.is_estimable
    ]
