"""For code that drives plugins, such as the twin. A control plugin has no use for it."""

from ._core.context import World
from ._core.guard.connection import share_fairly
from ._core.history.opening import open_histories
from ._core.history.view import Histories, NamedHistory
from ._core.local_code import local_files
from ._core.loop import Loop
from ._core.needs import check_needs
from ._core.registry import plugin_packages, registry
from ._core.requests import Requests
from ._core.site.histories import positive_duration
from ._core.site.loading import LoadedSite, load_site, site_from_tables

__all__ = [
    "Histories",
    "LoadedSite",
    "Loop",
    "NamedHistory",
    "Requests",
    "World",
    "check_needs",
    "load_site",
    "local_files",
    "open_histories",
    "plugin_packages",
    "positive_duration",
    "registry",
    "share_fairly",
    "site_from_tables",
]
