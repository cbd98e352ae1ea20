"""The commands that judge a change: `compare`, `sweep` and `fit`. Each imports what it needs when it runs."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from chargetwin import InputError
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

from .commands import DaysOption, FromOption, RecordingOption

WorkersOption = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Local processes. Default: one a core.")
]


def compare(
    site: SiteArgument,
    base: Annotated[
        str, typer.Argument(metavar="BASE", help="A control set, another site file, or FILE:SET.")
    ],
    candidate: Annotated[
        str | None,
        typer.Argument(metavar="CANDIDATE", help="Left out, BASE is compared with the site's default set."),
    ] = None,
    faults: Annotated[
        bool, typer.Option("--faults", help="Also replay the first day under each standard fault.")
    ] = False,
    start: FromOption = None,
    days: DaysOption = None,
    history: HistoryOption = None,
    recording: RecordingOption = None,
    setting: SetOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    workers: WorkersOption = None,
) -> None:
    """Replay a candidate beside a base. Exit 0 if it passes the site's gates, and 1 if not."""
    inputs: dict[str, Any] = {
        "histories": parse_histories(history),
        "settings": parse_settings(setting),
        "recording": recording,
    }
    inputs |= {"start": start, "days": days, "seed": seed, "out": out, "overwrite": overwrite}

    from . import terminal
    from .comparison import comparing, texts

    with terminal.progress_bar("Comparing") as progress:
        found = comparing.compare(
            site, base, candidate, faults=faults, workers=workers, progress=progress, **inputs
        )
    summary = found.summary
    print(f"{summary['site']}, {summary['period']}. {summary['synthetic']}".strip())
    terminal.print_table(texts.CHECK_HEADER, texts.check_rows(summary))
    print(f"{texts.verdict(summary)}.\nReport: {found.report}")
    raise typer.Exit(0 if found.passed else 1)


def sweep(
    site: SiteArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="KEY=A,B",
            help="A dotted key, or control, seed, from or days. 0..4 is a range. Repeatable.",
        ),
    ] = None,
    control: ControlOption = None,
    start: FromOption = None,
    days: DaysOption = None,
    history: HistoryOption = None,
    setting: SetOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    kpi: Annotated[
        list[str] | None, typer.Option("--kpi", metavar="NAME", help="A figure to show. Repeatable.")
    ] = None,
    workers: WorkersOption = None,
    dask: Annotated[
        str | None, typer.Option("--dask", metavar="ADDRESS", help="Use this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Replay every combination of some settings. The same command resumes after an interruption."""
    varied = {key: _values(key, given) for key, given in parse_settings(vary, "--vary").items()}
    inputs: dict[str, Any] = {
        "histories": parse_histories(history),
        "settings": parse_settings(setting),
        "control": control,
    }
    inputs |= {"start": start, "days": days, "seed": seed, "out": out, "kpis": kpi or ()}

    from . import terminal
    from .sweeps import page, sweeping

    with terminal.progress_bar("Sweeping") as progress:
        swept = sweeping.sweep(site, varied, workers=workers, dask=dask, progress=progress, **inputs)
    shown = page.shown_kpis(swept.table, kpi or ())
    terminal.print_table([*swept.varied, *shown, ""], page.cells(swept.table, swept.varied, shown))
    told = [swept.synthetic, swept.resumed and f"{swept.resumed} points were there from an earlier sweep."]
    print(
        "\n".join(
            [
                *map(str, filter(None, told)),
                f"Table: {swept.folder / sweeping.TABLE}",
                f"Report: {swept.report}",
            ]
        )
    )
    raise typer.Exit(1 if swept.table["failure"].any() else 0)


def fit(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a live run.")],
    site: Annotated[
        str | None, typer.Option("--site", metavar="SITE", help="Use this site file, not the run's own copy.")
    ] = None,
) -> None:
    """Show how closely the twin's devices follow a live run, and fit their losses, delays and ramps."""
    from . import terminal
    from .calibration import fitting

    found = fitting.fit(folder, site=site)
    terminal.print_table(fitting.HEADER, found.rows)
    print(
        f"\nFor the site file:\n\n{found.site_lines}"
        if found.site_lines
        else "The run has too few steps to fit."
    )
    print(f"Report: {found.report}")


def _values(key: str, given: Any) -> list[Any]:
    """A TOML list, a range of whole numbers, or values between commas."""
    if not isinstance(given, str):
        return given if isinstance(given, list) else [given]
    if span := re.fullmatch(r"(\d{1,5})\.\.(\d{1,5})", given):
        return list(range(int(span[1]), int(span[2]) + 1))
    if isinstance(listed := parse_settings([f"values=[{given}]"])["values"], list):
        return listed
    if not all(parts := [part.strip() for part in given.split(",")]):
        raise InputError(f"--vary {key} has an empty value.")
    return [parse_settings([f"value={part}"])["value"] for part in parts]
