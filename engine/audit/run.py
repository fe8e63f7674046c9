"""Carry out a readout, write its folder, and log how it went."""

import hashlib
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import isnan
from pathlib import Path
from typing import Protocol

import pandas as pd

from readout.engine.audit import manifest as records
from readout.engine.audit.environment import versions
from readout.engine.audit.log import Log, now
from readout.engine.audit.private_files import check_vacant, write_folder
from readout.engine.audit.request import Inputs, Occasion
from readout.engine.data.disposition import count_disposition
from readout.engine.data.sources import validation_step
from readout.engine.inference.testing import Hypothesis
from readout.engine.programme import draw_up
from readout.engine.report import publish
from readout.engine.report.sections.provenance import provenance
from readout.engine.results import Results
from readout.engine.steps import Executor


class RecordingExecutor(Executor, Protocol):
    """An executor that can say what it has done."""

    def records(self) -> list[records.TaskRecord]:
        """The steps so far."""
        ...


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


@dataclass(frozen=True)
class Attempt:
    """A run that the log knows to have started."""

    run: str
    started: str


@contextmanager
def logged_attempt(log: Log, plan: Path, occasion: Occasion) -> Iterator[Attempt]:
    """Log the start, and the failure or interruption if there is one."""
    run = uuid.uuid4().hex[:16]
    entry = log.append("started", run=run, plan=str(plan), **vars(occasion))
    try:
        yield Attempt(run, entry["time"])
    except BaseException as error:
        with suppress(OSError):  # On a full disk the start stands alone, as after a kill.
            event = "failed" if isinstance(error, Exception) else "interrupted"
            log.append(event, run=run, error=f"{type(error).__name__}: {error}")
        raise


def conduct(
    inputs: Inputs,
    place: Path,
    exact: bool,
    formats: tuple[str, ...],
    occasion: Occasion,
    execute: RecordingExecutor,
) -> Run:
    """The run goes to ``place`` if ``exact``, and otherwise to a new folder inside it."""
    log = Log(place.parent if exact else place)
    with logged_attempt(log, inputs.paths["plan"], occasion) as attempt:
        stamp = attempt.started.replace("-", "").replace(":", "")
        folder = place if exact else place / f"{stamp}-{attempt.run[:8]}"
        check_vacant(folder)
        trial = execute(validation_step(inputs.plan, inputs.sources))
        programme = draw_up(inputs.plan, trial)
        results = programme.carry_out(execute)
        files = publish.data_files(results, programme, execute)
        document = (
            publish.compose_report(results, programme, inputs.sources, formats, execute)
            if formats
            else None
        )

        kept = _kept_names(inputs)
        files |= {name: inputs.sources[kind].content for kind, name in kept.items()}
        warnings = [*results.warnings, *(document.warnings if document else ())]
        manifest = _manifest(inputs, kept, attempt, occasion, formats, results, warnings)
        if document:
            so_far = _completed(manifest, files, execute)
            stamp = f"Readout {manifest.versions['readout']}, run {attempt.run}, {attempt.started}."
            files |= publish.documents(
                document, provenance(so_far), formats, inputs.templates, stamp, execute
            )
        manifest = _completed(manifest, files, execute)
        content = manifest.to_json()
        write_folder(folder, files | {records.NAME: content})
        try:
            digest = hashlib.sha256(content).hexdigest()
            log.append(
                "completed",
                run=attempt.run,
                plan=str(inputs.paths["plan"]),
                folder=folder.name,
                readout=manifest.readout,
                manifest=digest,
            )
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)  # A run that the log does not know is no run.
            raise
    return Run(folder, results, manifest)


def _kept_names(inputs: Inputs) -> dict[str, str]:
    """Where in the run folder each kept input goes."""
    kept = {"plan": "plan.toml"}
    for kind, source in inputs.sources.items():
        if inputs.plan.audit.keep_inputs and kind not in kept:
            name = f"inputs/{source.name}"
            taken = any(
                n.lower() == name.lower() and inputs.sources[k] != source for k, n in kept.items()
            )
            kept[kind] = f"inputs/{kind}-{source.name}" if taken else name
    return kept


def _completed(
    manifest: records.Manifest, files: dict[str, bytes], execute: RecordingExecutor
) -> records.Manifest:
    outputs = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(files.items())}
    return manifest.model_copy(
        update={"finished": now(), "tasks": execute.records(), "outputs": outputs}
    )


def _manifest(
    inputs: Inputs,
    kept: dict[str, str],
    attempt: Attempt,
    occasion: Occasion,
    formats: tuple[str, ...],
    results: Results,
    warnings: list[str],
) -> records.Manifest:
    trial, counts = results.trial, count_disposition(results.trial)
    hypothesis = Hypothesis.of(results.plan)
    return records.Manifest(
        run=attempt.run,
        study=results.plan.study.id,
        readout=inputs.fingerprint(formats),
        **vars(occasion),
        rerun_of=inputs.rerun_of,
        started=attempt.started,
        finished="",
        formats=list(formats),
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
        conclusions=[
            records.Conclusion(
                analysis=name,
                parameter=e.quantity.parameter,
                arm=e.quantity.arm,
                visit=e.quantity.visit,
                estimate=e.estimate,
                p=None if isnan(e.p) else e.p,
                significant=hypothesis.conclusion(e),
            )
            for name in results.analyses
            for e in results.comparisons(name)
            if e.quantity.at is None and e.is_estimable
        ],
        outputs={},
    )
