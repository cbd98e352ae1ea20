"""The twin: simulated devices, replay, KPIs and the report.

Its functions load on first use, so that importing this package stays cheap.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .live.running import export, run, verify
    from .planning.backtest import forecast
    from .planning.day_plan import plan
    from .replaying import replay
    from .runs.folder import Run, open_run

__all__ = ["Run", "export", "forecast", "open_run", "plan", "replay", "run", "verify"]

_MODULES = {"replay": ".replaying", "Run": ".runs.folder", "open_run": ".runs.folder"}
_MODULES |= dict.fromkeys(("run", "export", "verify"), ".live.running")
_MODULES |= {"plan": ".planning.day_plan", "forecast": ".planning.backtest"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
