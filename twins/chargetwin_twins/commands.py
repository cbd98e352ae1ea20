"""The twin's commands. Each imports what it needs when it runs, so `--help` stays quick."""

from typing import Annotated

import typer

from chargetwin.commands import (
    ControlOption,
    HistoryOption,
    OutOption,
    OverwriteOption,
    SeedOption,
    SetOption,
    SiteArgument,
    parse_histories,
    parse_settings,
)

FromOption = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first local day. Default: the site's.")
]
DaysOption = Annotated[int | None, typer.Option("--days", metavar="N", help="Default: the site's.")]
RecordingOption = Annotated[
    str | None,
    typer.Option("--recording", metavar="DIR", help="Take the histories from a live run's folder."),
]


def replay(
    site: SiteArgument,
    control: ControlOption = None,
    start: FromOption = None,
    days: DaysOption = None,
    history: HistoryOption = None,
    recording: RecordingOption = None,
    setting: SetOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Replay history through a site's plugins, on simulated devices."""
    histories, settings = parse_histories(history), parse_settings(setting)

    from . import replaying, terminal

    with terminal.progress_bar("Replaying") as progress:
        run = replaying.replay(
            site,
            control=control,
            start=start,
            days=days,
            histories=histories,
            recording=recording,
            settings=settings,
            seed=seed,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    terminal.print_run(run)
    run.check()
