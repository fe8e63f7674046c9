"""Deploy plans on a schedule, and run them until stopped."""

import asyncio
import hashlib
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from readout.engine.errors import InputError
from readout.flows.launch import users_server
from readout.flows.progress import Progress
from readout.flows.server import existing_server, lasting_server


def check_schedule(cron: str, timezone: str) -> None:
    """Refuse a schedule that Prefect would not take, before any server starts."""
    from cronsim import CronSim, CronSimError

    try:
        zone = ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'--timezone: "{timezone}" is no time zone. Name one such as UTC or Europe/Paris.'
        ) from None
    try:
        if len(cron.split()) != 5:
            raise CronSimError("five fields are needed")
        next(CronSim(cron, datetime.now(zone)))
    except (CronSimError, StopIteration) as error:
        raise InputError(
            f'--cron: "{cron}" is no schedule ({error}). Write it like "0 6 * * 1-5", in quotes.'
        ) from None


def serve_plans(
    folders: Mapping[Path, Path],
    cron: str,
    timezone: str,
    formats: tuple[str, ...],
    settle: float,
    server: str | None,
    port: int,
    progress: Progress,
) -> None:
    """One deployment for each plan, whose runs go to its folder."""
    url = users_server(server)
    with existing_server(url) if url else lasting_server(port) as found:
        from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
        from prefect.runner import Runner
        from prefect.schedules import Cron
        from prefect.types.entrypoint import EntrypointType

        from readout.flows.scheduled import scheduled_flow

        # The spare places let runs that fall due while one is going be taken up and cancelled.
        runner = Runner(
            name="readout",
            limit=2 * len(folders),
            query_seconds=5,
            prefetch_seconds=0,
            pause_on_shutdown=True,
        )

        async def deploy_and_run() -> None:
            for plan, folder in folders.items():
                name = f"{folder.name}-{hashlib.sha256(str(plan).encode()).hexdigest()[:8]}"
                deployment = await scheduled_flow.ato_deployment(
                    name=name,
                    schedule=Cron(cron, timezone=timezone),
                    paused=False,
                    parameters={
                        "plan": str(plan),
                        "folder": str(folder),
                        "formats": list(formats),
                        "settle": settle,
                    },
                    concurrency_limit=ConcurrencyLimitConfig(
                        limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
                    ),
                    entrypoint_type=EntrypointType.MODULE_PATH,
                )
                missed = await _drop_missed_runs(await runner.aadd_deployment(deployment))
                progress.say(
                    f"Deployed {plan.name} as scheduled-readout/{name}; runs go to {folder}"
                    + f" ({missed} missed runs dropped)" * bool(missed)
                )
            if found.password_file:
                progress.say(
                    f"Prefect's UI is at {found.url.removesuffix('/api')}; its password is in "
                    f"{found.password_file}"
                )
            progress.say(f'Serving on the schedule "{cron}" ({timezone}). Press Ctrl-C to stop.')
            await runner.start()

        asyncio.run(deploy_and_run())


async def _drop_missed_runs(deployment: UUID) -> int:
    """Runs that fell due while nothing served them would all analyse today's data."""
    from prefect.client.orchestration import get_client

    dropped = 0
    async with get_client() as client:
        while True:
            missed: list[Any] = await client.get_scheduled_flow_runs_for_deployments(
                [deployment], datetime.now(UTC), limit=200
            )
            if not missed:
                return dropped
            for run in missed:
                await client.delete_flow_run(run.id)
            dropped += len(missed)
