"""The commands `plan` and `forecast`. Each imports what it needs when it runs."""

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

from ..commands import FromOption


def plan(
    site: SiteArgument,
    control: ControlOption = None,
    day: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="DATE", help="The local day. Default: the one after the history ends."
        ),
    ] = None,
    soc: Annotated[
        float | None,
        typer.Option(
            "--soc", metavar="FRACTION", help="The batteries' charge. Default: the twin's at start."
        ),
    ] = None,
    history: HistoryOption = None,
    setting: SetOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Make tomorrow's dispatch plan, with a plot of its scenarios."""
    histories, settings = parse_histories(history), parse_settings(setting)

    from . import day_plan, showing

    made = day_plan.plan(
        site, control=control, day=day, soc=soc, histories=histories, settings=settings, seed=seed
    )
    showing.print_plan(made, showing.save_plan(made, out, overwrite))


def forecast(
    site: SiteArgument,
    control: ControlOption = None,
    start: FromOption = None,
    days: Annotated[int, typer.Option("--days", metavar="N", help="How many days to forecast.")] = 28,
    history: HistoryOption = None,
    setting: SetOption = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Score a site's day-ahead forecasts on history, beside the trailing average."""
    histories, settings = parse_histories(history), parse_settings(setting)

    from ..terminal import progress_bar
    from . import backtest, showing

    with progress_bar("Forecasting") as progress:
        tested = backtest.forecast(
            site,
            control=control,
            start=start,
            days=days,
            histories=histories,
            settings=settings,
            seed=seed,
            progress=progress,
        )
    showing.print_backtest(tested, showing.save_backtest(tested, out, overwrite))
