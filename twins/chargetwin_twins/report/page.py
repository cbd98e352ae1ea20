"""Puts the charts and tables into one HTML file that needs no network."""

import base64
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from plotly.offline import get_plotlyjs

from chargetwin import Site

from ..reporting import Section
from ..runs.folder import SERIES, Run
from ..runs.headlines import headlines, period, synthetic_label
from ..runs.series_file import shape
from . import charts
from .thinning import thin

MOST_BUCKETS = 8640
BUCKETS_OVER_ALL_COLUMNS = 160_000
"""At two 32-bit values a bucket, in base 64, this is 1.7 MB. Plotly itself takes 4.8 MB."""


def write_report(run: Run, site: Site, means: pd.DataFrame, added: Sequence[Section] = ()) -> None:
    """`means` holds `pcc.p_kw` and `plan.p_kw` over each dispatch interval."""
    rows, columns = shape(run.folder / SERIES)
    sections: dict[str, list[charts.Chart]] = {}
    tables: dict[str, Any] = {}
    bucket_steps = 1
    if rows:
        buckets = min(MOST_BUCKETS, max(200, BUCKETS_OVER_ALL_COLUMNS // len(columns)))
        steps, bucket_steps = thin(run.folder / SERIES, columns, rows, buckets)
        means = means.assign(error_kw=means["pcc.p_kw"] - means["plan.p_kw"])
        sections = {
            "Dispatch": charts.dispatch_charts(site, means),
            **{section.title: list(section.charts) for section in added},
            "Battery": charts.battery_charts(site, steps),
            "Charging": charts.charging_charts(site, run, steps),
            "Load and PV": charts.uncontrolled_charts(site),
            "Grid": charts.grid_charts(site, run, steps),
            "Shadow": charts.shadow_charts(run, steps),
            "Guard": charts.guard_charts(site, run),
        }
        used = [
            trace["data"]
            for part in sections.values()
            for chart in part
            for trace in chart["traces"]
            if "data" in trace
        ]
        for name, frame in (("steps", steps), ("means", _spanning(means, steps))):
            tables[name] = _pack(
                frame[list(dict.fromkeys(column for table, column in used if table == name))], site
            )

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["duration"] = _duration
    environment.filters["local"] = lambda time: (
        f"{datetime.fromisoformat(str(time)).astimezone(site.timezone):%Y-%m-%d %H:%M:%S}"
    )
    page = environment.get_template("page.html").generate(
        summary=run.summary,
        period=period(run.summary),
        synthetic=synthetic_label(run.summary),
        headlines=headlines(run.summary),
        added={section.title: section for section in added},
        sections=sections,
        tables=tables,
        bucket_s=bucket_steps * run.summary["step_s"] if bucket_steps > 1 else None,
        interventions=_totals(run, ["guard"]),
        spells=_totals(run, ["waiting", "failed"]),
        plotly=get_plotlyjs(),
        script=(Path(__file__).parent / "page.js").read_text("utf-8"),
    )
    with run.report.open("w", encoding="utf-8") as file:
        file.writelines(page)


def _spanning(means: pd.DataFrame, steps: pd.DataFrame) -> pd.DataFrame:
    """A mean is drawn as a step, so the last needs an end, and the first may not start before the run."""
    return pd.concat([means, means.iloc[-1:]]).set_axis([steps.index[0], *means.index[1:], steps.index[-1]])


def _pack(frame: pd.DataFrame, site: Site) -> dict[str, Any]:
    """Columns as base-64 floats, and times as milliseconds on the site's wall clock."""
    clock = pd.DatetimeIndex(frame.index).tz_convert(site.timezone).tz_localize(None).as_unit("ms")
    return {
        "times": base64.b64encode(clock.to_numpy().view("int64").astype("<f8").tobytes()).decode(),
        "columns": {name: base64.b64encode(frame[name].to_numpy("<f4").tobytes()).decode() for name in frame},
    }


def _totals(run: Run, kinds: list[str]) -> list[dict[Any, Any]]:
    groups = run.events[run.events["kind"].isin(kinds)].groupby(["kind", "source", "asset", "text"])
    totals = groups.agg(count=("time", "size"), seconds=("seconds", "sum"), first=("time", "min"))
    return totals.nlargest(100, "seconds").reset_index().to_dict("records")


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
