"""Put the report's sections in order."""

from collections.abc import Iterable

from readout.engine.diagnostics.normality import Diagnostics
from readout.engine.errors import counted, listed
from readout.engine.report.displays import Document, Figure, Table
from readout.engine.report.fonts import fallback_fonts, glyph_warnings
from readout.engine.report.formatting import sentence_case
from readout.engine.report.numbering import numbered
from readout.engine.results import Results

SIMULATED = "Simulated data: no real patients"


def compose(
    results: Results,
    diagnostics: Diagnostics,
    source: str,
    raster: bool,
    fonts: tuple[str, ...] = (),
) -> Document:
    """The report but for its provenance, which differs from run to run.

    ``source`` names the data file; ``raster`` also draws the figures as PNG, for RTF; ``fonts``
    are those of ``fonts_for``.
    """
    # Matplotlib is slow to import, and a report from the cache does not need it.
    from readout.engine.report import drawing
    from readout.engine.report.context import ReportContext
    from readout.engine.report.sections import (
        data,
        details,
        disposition,
        donors,
        estimand,
        methods,
        primary,
        responders,
        sensitivity,
        simulation,
        subgroups,
        summary,
        tipping,
    )
    from readout.engine.report.sections import diagnostics as checks

    report, plan = ReportContext(results, raster), results.plan
    with drawing.house_style(fonts):
        body = [
            estimand.estimand(report),
            data.data(report, source),
            disposition.disposition(report),
            donors.donors(report),
            checks.diagnostics(report, diagnostics),
            primary.primary(report),
            sensitivity.sensitivity(report),
            responders.responders(report),
            subgroups.subgroups(report),
            tipping.tipping_points(report),
            simulation.simulation(results.simulation),
            methods.methods(report),
            details.details(report),
        ]
        printed = [
            *report.arms,
            *report.timepoints,
            source,
            *_texts([plan.model_dump(mode="json"), *body]),
        ]
        warnings = glyph_warnings(printed, fonts)
        sections = [summary.summary(report, (*results.warnings, *warnings)), *body]
    keys = [
        block.key
        for section in sections
        for block in section.blocks
        if isinstance(block, Table | Figure) and block.key
    ]
    if unknown := [key for key in plan.report.displays if key not in keys]:
        warnings.append(
            f"[report] displays: this report has no display {listed(unknown)}; its displays are "
            f"{listed(keys, most=99)}."
        )
    subjects = len(results.trial.subjects)
    name = plan.report.analysis_set or (
        "Selected subjects" if plan.data.where else "All subjects in the data"
    )
    return Document(
        title="Missing data: primary and sensitivity analyses",
        study=plan.study.id,
        subtitle=plan.study.title or "",
        sponsor=plan.study.sponsor or "",
        notice=SIMULATED * plan.study.simulated,
        facts=(
            ("Outcome", sentence_case(report.outcome)),
            ("Primary visit", sentence_case(report.when)),
            ("Analysis set", f"{name}, {counted(subjects, 'subject')}"),
            ("Arms", "; ".join(report.arm_head(arm) for arm in report.arm_order)),
            ("Data", source),
        ),
        analysis_set=f"{name} (N={subjects})",
        source=source,
        page_size=plan.report.page_size,
        sections=numbered(sections, plan.report),
        warnings=tuple(warnings),
    )


def fonts_for(results: Results, source: str) -> tuple[str, ...]:
    """The installed fonts that the user's own text needs."""
    return fallback_fonts(_texts([source, results.plan.model_dump(mode="json"), results.trial]))


def _texts(value: object) -> Iterable[str]:
    """Every string within a structure of dataclasses, tuples, lists and dictionaries."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict) or hasattr(value, "__dict__"):
        yield from _texts(list((value if isinstance(value, dict) else vars(value)).values()))
