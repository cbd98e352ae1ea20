"""`run`, `export` and `verify`, as functions."""

import logging
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from chargetwin import ChargetwinError, InputError
from chargetwin.grid import build_grid
from chargetwin.live import (
    CHECKPOINT_PERIOD,
    Access,
    Bus,
    Entry,
    Verdict,
    find_journal,
    launch,
    on_bus,
    read_journal,
    read_span,
    running_broker,
    verify_journal,
    write_journal,
)
from chargetwin.runtime import (
    LoadedSite,
    World,
    load_site,
    open_histories,
    positive_duration,
    site_from_tables,
)

from ..foresight import refuse_live
from ..runs.folder import JOURNAL, SUMMARY, Run, RunFolder, open_run
from ..runs.summary import describe_inputs, finish_run
from .recording import Recording
from .rehearsal import emulated_devices, simulated_devices
from .sampling import STEP_S
from .simulation import RealTimeTwin

log = logging.getLogger("chargetwin")


def run(
    site: str | Path,
    *,
    control: str | None = None,
    shadow: str | None = None,
    simulate: bool = False,
    emulate: bool = False,
    duration: timedelta | str | None = None,
    only: Sequence[str] = (),
    histories: Mapping[str, str | Path] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    loaded: Callable[[str], None] | None = None,
) -> Run | None:
    """Run a site on the wall clock, until `duration` is over or SIGINT or SIGTERM comes.

    It writes a run's folder if `out` is given, or if the run is a whole rehearsal or has a duration.
    `loaded` is called with the site's name once its file has been read.
    """
    if simulate and emulate:
        raise InputError("give --simulate or --emulate, not both.")
    length = None if duration is None else positive_duration(duration, "--duration")
    file = load_site(site, histories, settings)
    control, shadow = file.control_name(control), shadow and file.control_name(shadow)
    for used in filter(None, (control, shadow)):
        refuse_live(file.control_plugins(used), file.label)
    devices = "simulated" if simulate else "emulated" if emulate else "real"
    wanted = out is not None or (not only and (devices != "real" or length is not None))
    name = f"{file.file.name}-{control}-{datetime.now(file.file.timezone):%Y-%m-%d-%H%M%S}"
    folder = RunFolder(out, name, overwrite) if wanted else None
    if loaded:
        loaded(file.file.name)
    world = _world(file, seed)
    facts = describe_inputs(file, control, world, shadow) | {"devices": devices}
    stand_in = partial(simulated_devices if simulate else emulated_devices, file, world, length)
    if devices == "real" and (made_up := [name for name, h in world.histories.items() if h.synthetic]):
        log.warning("these histories are synthetic, and forecasts will follow them: %s", ", ".join(made_up))
    simulated = RealTimeTwin(file, world).publishes if simulate else None
    with launch(
        file,
        world,
        control,
        shadow=shadow,
        stand_in=None if devices == "real" else stand_in,
        simulated=simulated,
        only=only,
    ) as started:
        reader = started.keys("reader") if folder else None
        span = started.run(length.total_seconds() if length else None)
        if folder is None or reader is None:
            return None
        return _record(folder, world, reader, facts, span, started.after_seq)


def export(
    site: str | Path,
    *,
    last: timedelta | str = "1h",
    until: datetime | str | None = None,
    control: str | None = None,
    shadow: str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Run:
    """Write a stretch of the journal as a run's folder. `until` is local time, and by default now."""
    file = load_site(site, settings=settings)
    control, shadow = file.control_name(control), shadow and file.control_name(shadow)
    try:
        end = datetime.fromisoformat(str(until or datetime.now(UTC)))
    except ValueError:
        raise InputError(f"--until is {until!r}, expected a time such as 2026-03-01T18:00.") from None
    end = end.replace(tzinfo=end.tzinfo or file.file.timezone).astimezone(UTC)
    span = (end - positive_duration(last, "--last"), end)
    folder = RunFolder(
        out, f"{file.file.name}-{end.astimezone(file.file.timezone):%Y-%m-%d-%H%M%S}", overwrite
    )
    with running_broker(file, or_start=True) as keys:
        journal = on_bus(keys("reader"), file.file.name, find_journal)
        world = _world(file, 0)
        facts = describe_inputs(file, control, world, shadow)
        facts["devices"] = "simulated" if journal and journal.rehearsal else "real"
        return _record(folder, world, keys("reader"), facts, span, None)


def verify(
    folder: str | Path,
    *,
    site: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    shadow: bool = False,
) -> Verdict:
    """Run the plugins again on what a live run handed them.

    They get the run's own settings unless `site` or `settings` is given, and run as their code is today.
    """
    recorded = open_run(folder)
    summary = recorded.summary
    if shadow and not summary.get("shadow"):
        raise InputError(f"{folder} was run without a shadow.")
    file = recorded_site(recorded, site, settings)
    return verify_journal(file, read_journal(recorded.folder / JOURNAL), summary["shadow"] if shadow else "")


def recorded_site(run: Run, site: str | Path | None, settings: Mapping[str, Any] | None = None) -> LoadedSite:
    """The site that a live run had, unless another is given."""
    if not (run.folder / JOURNAL).is_file():
        raise InputError(f"{run.folder} has no {JOURNAL}, so it is not the folder of a live run.")
    if site is not None:
        return load_site(site, settings=settings)
    label, folder = str(run.folder / SUMMARY), Path(run.summary["site_folder"])
    return site_from_tables(run.summary["site"], label, folder, settings=settings)


def _world(site: LoadedSite, seed: int) -> World:
    if seed < 0:
        raise InputError(f"the seed is {seed}, expected 0 or more.")
    public = site.file.for_plugins()
    grid = build_grid(public, site.folder, site.label)
    return World(public, grid, open_histories(site, seed), seed, datetime.now(UTC))


def _record(
    folder: RunFolder,
    world: World,
    reader: Access,
    facts: dict[str, Any],
    span: tuple[datetime, datetime],
    after_seq: int | None,
) -> Run:
    """Without `after_seq`, it reads from early enough to have a checkpoint and the plans in force."""
    site, measured = world.site, list[datetime]()

    async def entries(bus: Bus) -> AsyncIterator[Entry]:
        since = span[0] - CHECKPOINT_PERIOD - timedelta(minutes=1) if after_seq is None else None
        async for entry in read_span(bus, after_seq or 0, since):
            if entry.time > span[1] + timedelta(seconds=2):
                return
            if entry.subject.endswith(".meter.pcc") and entry.time >= span[0]:
                measured[1:] = [entry.time]
            yield entry

    with folder.staged() as staging:
        if not on_bus(reader, site.name, lambda bus: write_journal(staging / JOURNAL, entries(bus))):
            raise ChargetwinError(f"the journal has nothing from {span[0]:%F %T} to {span[1]:%F %T} UTC.")
        start, end = (
            time.replace(microsecond=0) for time in ((measured[0], measured[-1]) if measured else span)
        )
        recording = Recording(staging, site, world.grid, (start, end), bool(facts.get("shadow")))
        outcome = recording.write(read_journal(staging / JOURNAL))
        period = {"mode": "live", "start": start.isoformat(), "end": end.isoformat(), "step_s": STEP_S}
        finish_run(staging, world, facts | period, outcome)
    return Run(folder.path)
