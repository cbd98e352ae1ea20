"""`summary.json`: a run's figures, and what it takes to reproduce it."""

import hashlib
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from chargetwin import Site
from chargetwin.runtime import LoadedSite, World, local_file, plugin_packages

from ..report.page import write_report
from ..settings import TwinSettings
from .folder import REPORT, RUN_FORMAT, SERIES, SUMMARY, Run
from .kpis import figures, figures_by_day, interval_means

NUMERICAL_LIBRARIES = ("numpy", "scipy", "pandas", "pandapower")


def describe_inputs(site: LoadedSite, control: str, world: World) -> dict[str, Any]:
    """The site with every default filled in, and the origin of all else. Secrets stay as `${NAME}`."""
    resolved = site.file.model_dump(mode="json", exclude_none=True)
    resolved["twin"] = TwinSettings.of(site).model_dump(mode="json", by_alias=True, exclude_none=True)
    files = [site.folder / site.file.grid.file] if site.file.grid.file else []
    for name, plugin in site.control_plugins(control).items():
        table = resolved["control"][control][name]
        table |= plugin.config.model_dump(mode="json", by_alias=True, exclude_none=True)
        files += [file] if (file := local_file(table["plugin"], site.folder)) else []
    packages = (*plugin_packages(), *NUMERICAL_LIBRARIES)
    return {
        "control": control,
        "seed": world.seed,
        "site": resolved,
        "site_folder": str(site.folder),
        "histories": {
            name: {"origin": history.origin, "synthetic": history.synthetic, "sha256": history.sha256}
            for name, history in world.histories.items()
        },
        "file_sha256": {str(file): hashlib.sha256(file.read_bytes()).hexdigest() for file in files},
        "versions": {"python": platform.python_version(), **{name: version(name) for name in packages}},
    }


def finish_run(folder: Path, site: Site, facts: Mapping[str, Any], outcome: Mapping[str, Any]) -> None:
    """Add the summary and the report to a folder whose other files are complete."""
    run = Run(folder)
    means = interval_means(folder / SERIES, site, facts["step_s"])
    kpis = figures(site, means, run.sessions) | {
        "limit_violations": sum(violation["count"] for violation in outcome["violations"]),
        "plugin_failures": len(outcome["failed_plugins"]),
    }
    summary = {
        "format": RUN_FORMAT,
        "kpis": kpis,
        "by_day": figures_by_day(site, means, run.sessions),
        **outcome,
        **facts,
        "files": sorted({SUMMARY, REPORT, *(file.name for file in folder.iterdir())}),
    }
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    write_report(run, site, means)
