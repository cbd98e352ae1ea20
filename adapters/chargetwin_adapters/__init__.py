"""The built-in adapters: everything that touches the outside.

The functions behind `inspect`, `probe` and `grafana` load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .files.inspecting import inspect_file
    from .grafana.publishing import publish_grafana
    from .probe.probing import probe_device

__all__ = ["inspect_file", "probe_device", "publish_grafana"]

_MODULES = {
    "inspect_file": ".files.inspecting",
    "probe_device": ".probe.probing",
    "publish_grafana": ".grafana.publishing",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
