"""The twin: simulated devices, replay, KPIs and the report.

Its functions load on first use, so that importing this package stays cheap.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calibration.fitting import fit
    from .comparison.comparing import compare
    from .live.running import export, run, verify
    from .planning.backtest import forecast
    from .planning.day_plan import plan
    from .replaying import replay
    from .runs.folder import Run, open_run
    from .sweeps.sweeping import sweep

__all__ = [
    "Run",
    "compare",
    "export",
    "fit",
    "forecast",
    "open_run",
    "plan",
    "replay",
    "run",
    "sweep",
    "verify",
]

_MODULES = {"replay": ".replaying", "Run": ".runs.folder", "open_run": ".runs.folder"}
_MODULES |= dict.fromkeys(("run", "export", "verify"), ".live.running")
_MODULES |= {"compare": ".comparison.comparing", "sweep": ".sweeps.sweeping", "fit": ".calibration.fitting"}
_MODULES |= {"plan": ".planning.day_plan", "forecast": ".planning.backtest"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
