"""How the terminal and the report word a run's main figures."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any, NamedTuple


class Headline(NamedTuple):
    label: str
    value: str
    unit: str
    bad: bool


WORDING = {
    "dispatch_rmse_kw": ("Error against the plan, 5-minute RMS", ",.2f", "kW"),
    "dispatch_max_error_kw": ("Largest 5-minute error", ",.2f", "kW"),
    "dispatch_energy_error_kwh": ("Energy off the plan", ",.1f", "kWh"),
    "ev_energy_kwh": ("Energy to cars", ",.1f", "kWh"),
    "sessions": ("Sessions", ",", ""),
    "min_satisfaction": ("Least served car", ".1%", ""),
    "peak_kw": ("Peak import", ",.1f", "kW"),
    "battery_cycles": ("Battery cycles", ",.2f", ""),
    "limit_violations": ("Limit violations", ",", ""),
    "plugin_failures": ("Failed plugins", ",", ""),
}
SHOULD_BE_ZERO = ("limit_violations", "plugin_failures")


def headlines(kpis: Mapping[str, float]) -> list[Headline]:
    return [
        Headline(label, format(kpis[name], spec), unit, name in SHOULD_BE_ZERO and kpis[name] > 0)
        for name, (label, spec, unit) in WORDING.items()
        if name in kpis
    ]


def period(summary: Mapping[str, Any]) -> str:
    first = date.fromisoformat(summary["from"])
    last = first + timedelta(days=summary["days"] - 1)
    return f"{first}{'' if last == first else f' to {last}'} ({summary['site']['timezone']})"


def synthetic_label(summary: Mapping[str, Any]) -> str:
    """Empty if all the history is real."""
    names = [name for name, history in summary["histories"].items() if history["synthetic"]]
    return f"Synthetic history, not measured: {', '.join(names)}." if names else ""
