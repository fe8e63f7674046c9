"""A whole study: a subflow for each endpoint, then the claims and one report."""

from pathlib import Path

from prefect import flow

from readout.engine.audit.record import Run
from readout.flows.endpoint import analyse_endpoint
from readout.tasks.privacy import NAME_ONLY
from readout.tasks.run_context import flow_request, recorded_run
from readout.tasks.stages import render_study, seal_run, study_multiplicity, validate_endpoints


@flow(name="study", persist_result=False, result_serializer=NAME_ONLY, log_prints=False, retries=0)
def study_flow(
    plan: Path,
    out: Path | None,
    runs: Path | None,
    formats: list[str],
    cache: bool,
    reason: str | None,
    blind: bool,
) -> Run:
    """Run every endpoint of a study file; the parameters are those of the readout flow."""
    request = flow_request(
        plan, out=out, runs=runs, formats=formats, cache=cache, reason=reason, blind=blind
    )
    with recorded_run(request) as (record, steps):
        prepared = validate_endpoints(steps, record.inputs)
        endpoints = {
            name: analyse_endpoint(steps, name, own) for name, own in prepared.endpoints.items()
        }
        results = study_multiplicity(steps, prepared, endpoints)
        report = render_study(steps, record, results, endpoints)
        return seal_run(steps, record, report)
