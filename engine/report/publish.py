"""The files of a run folder, by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from readout.engine.diagnostics.normality import Diagnostics
from readout.engine.plan.toml_file import without_paths
from readout.engine.report import html, pdf
from readout.engine.report.compose import compose, fonts_for
from readout.engine.report.data_sets import results_data_set, to_csv
from readout.engine.report.displays import Document, Figure, Section
from readout.engine.report.rtf import render_rtf
from readout.engine.results import Results
from readout.engine.simulation.performance import simulation_table
from readout.engine.steps import Executor, Step


@dataclass(frozen=True)
class Rendering:
    """The ``formats``, the sponsor's ``templates`` by name, and the ``stamp`` of RTF files."""

    formats: tuple[str, ...]
    templates: Mapping[str, str]
    stamp: str


def data_files(results: Results, diagnostics: Diagnostics) -> dict[str, bytes]:
    """The tables that every run writes, whatever its formats."""
    tables = {
        "results.csv": results.estimates,
        "subgroups.csv": results.subgroups,
        "tipping.csv": results.tipping,
        "monte-carlo.csv": results.monte_carlo,
        "diagnostics.csv": results.diagnostics_table(diagnostics),
    }
    if results.simulation:
        tables["simulation.csv"] = simulation_table(results.simulation)
    for name, result in results.analyses.items():
        if result.findings.imputed is not None:
            tables[f"completed/{html.anchor(name)}.csv"] = results.completed(name)
    return {name: to_csv(table) for name, table in tables.items() if len(table)}


def composition_step(
    results: Results, diagnostics: Diagnostics, source: str, formats: tuple[str, ...]
) -> Step[Document]:
    """The step that gives the report's content; ``source`` names the data file."""
    bare = replace(results, plan=without_paths(results.plan))
    return Step(
        "compose report",
        compose,
        results=bare,
        diagnostics=diagnostics,
        source=source,
        raster="rtf" in formats,
        fonts=fonts_for(bare, source),
    )


def documents(
    execute: Executor, document: Document, provenance: Section, rendering: Rendering
) -> dict[str, bytes]:
    """The report in each format, the figures singly, and the analysis results data set."""
    formats, templates = rendering.formats, rendering.templates
    whole = replace(document, sections=(*document.sections, provenance))
    files = {"analysis-results.csv": to_csv(results_data_set(document))}
    for display in document.displays():
        name = html.anchor(display.key)
        if isinstance(display, Figure):
            files[f"figures/{name}.svg"] = display.picture.svg
        if "rtf" in formats:
            files[f"rtf/{type(display).__name__.lower()}-{name}.rtf"] = render_rtf(
                document, display, rendering.stamp
            )
    if "html" in formats:
        files["report.html"] = html.render_html(whole, templates).encode()
    if "pdf" in formats:
        # The provenance is new in every run. It is printed onto pages that are kept blank for it,
        # so that the costly layout of the rest can come from the cache.
        last = pdf.lay_out(html.render_last_section(whole, templates))
        rest = replace(whole, sections=(*document.sections, replace(provenance, blocks=())))
        page = html.render_html(rest, templates, reserved_pages=pdf.page_count(last))
        files["report.pdf"] = pdf.finish(execute(Step("lay out PDF", pdf.lay_out, html=page)), last)
    return files


def plain_documents(document: Document, formats: tuple[str, ...], stamp: str) -> dict[str, bytes]:
    """A document that has no provenance of a run."""
    page = html.render_html(document, {})
    files = {"report.html": page.encode()} if "html" in formats else {}
    if "pdf" in formats:
        files["report.pdf"] = pdf.finish(pdf.lay_out(page))
    if "rtf" in formats:
        files |= {
            f"rtf/table-{html.anchor(d.key)}.rtf": render_rtf(document, d, stamp)
            for d in document.displays()
        }
    return files
