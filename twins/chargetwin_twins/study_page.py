"""One offline page of tables and charts, for what looks at several runs: a comparison, a sweep or a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

REPORT_FILES = Path(__file__).parent / "report"


@dataclass(frozen=True)
class Cell:
    text: str
    link: str = ""
    bad: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str | Cell]] = ()
    charts: Sequence[dict[str, Any]] = ()
    """As `report.charts.chart` makes them, each with its own points and an `xaxis`."""
    code: str = ""


def write_study(
    file: Path, title: str, subtitle: str, banner: str, sections: Sequence[Section], *, bad: bool = False
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(REPORT_FILES), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("study.html").generate(
        title=title,
        subtitle=subtitle,
        banner=banner,
        bad=bad,
        sections=sections,
        figures={"sections": {section.title: section.charts for section in sections}, "tables": {}},
        plotly=get_plotlyjs(),
        script=(REPORT_FILES / "page.js").read_text("utf-8"),
    )
    with file.open("w", encoding="utf-8") as stream:
        stream.writelines(page)
