"""What is installed, and a site to start from: the functions behind `plugins` and `new-site`."""

import inspect
import json
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .errors import InputError, suggest
from .registry import registry
from .site.loading import SITE_FILE_NAME

if TYPE_CHECKING:
    import pandas as pd


def describe_plugins() -> list[dict[str, Any]]:
    """A record for each installed plugin, and one with an `error` for each that does not load."""
    records: list[dict[str, Any]] = []
    for name, offers in registry().offers("plugins").items():
        for offer in offers:
            record: dict[str, Any] = {"name": name, "kind": None, "package": offer.package}
            try:
                plugin = registry().plugin(f"{offer.package}/{name}")
                record["kind"] = plugin.kind
                record["summary"] = (inspect.getdoc(plugin) or "").partition("\n")[0]
                record["settings"] = plugin.Config.model_json_schema().get("properties", {})
            except Exception as error:
                record["error"] = str(error)
            records.append(record)
    broken = registry().broken.items()
    return records + [{"name": None, "kind": None, "package": name, "error": why} for name, why in broken]


def list_plugins() -> "pd.DataFrame":
    """The installed plugins: name, kind, package, summary, settings, and the error of one that is broken."""
    import pandas as pd

    return pd.DataFrame(
        describe_plugins(), columns=["name", "kind", "package", "summary", "settings", "error"]
    )


def new_site(folder: str | Path, template: str = "epfl") -> Path:
    """Copy a bundled site into a new or empty folder, and return the path of its site file."""
    folder, sites = Path(folder), registry().sites
    if template not in sites:
        raise InputError(f"there is no bundled site {template!r}. {suggest(template, sites)}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Name a new one.")
    shutil.copytree(
        sites[template].parent,
        folder,
        dirs_exist_ok=True,
        copy_function=shutil.copyfile,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    file = (folder / sites[template].name).rename(folder / SITE_FILE_NAME)
    name = "name = " + json.dumps(re.sub(r"[^\w -]", "-", folder.absolute().name) or template)
    text = re.sub(r"(?m)^name = .*$", lambda _: name, file.read_text("utf-8"), count=1)
    file.write_text(text, "utf-8")
    return file
