"""Registers the twin's commands, bundled sites and synthetic histories, as any package does."""

from collections.abc import Callable
from pathlib import Path

from chargetwin import hookimpl

from . import commands, study_commands
from .live import commands as live
from .planning import commands as planning


@hookimpl
def chargetwin_commands() -> dict[str, Callable[..., None]]:
    return {
        "replay": commands.replay,
        "compare": study_commands.compare,
        "sweep": study_commands.sweep,
        "fit": study_commands.fit,
        "plan": planning.plan,
        "forecast": planning.forecast,
        "run": live.run,
        "verify": live.verify,
        "export": live.export,
    }


@hookimpl
def chargetwin_readers() -> dict[str, str]:
    return {"recording": "chargetwin_twins.live.recorded:read_recording"}


@hookimpl
def chargetwin_sites() -> dict[str, Path]:
    return {file.parent.name: file for file in sorted(Path(__file__).parent.glob("sites/*/site.toml"))}


@hookimpl
def chargetwin_plugins() -> dict[str, str]:
    return {"perfect-forecast": "chargetwin_twins.foresight:PerfectForecast"}


@hookimpl
def chargetwin_reports() -> dict[str, str]:
    return {
        "reserve": "chargetwin_twins.economics.reserve:ReserveReport",
        "highway": "chargetwin_twins.highway:HighwayReport",
        "queue": "chargetwin_twins.fleets.queue:QueueReport",
        "chargers": "chargetwin_twins.fleets.chargers:ChargerReport",
        "pricing": "chargetwin_twins.corridor.report:PricingReport",
        "economics": "chargetwin_twins.economics.profit:EconomicsReport",
    }


@hookimpl
def chargetwin_models() -> dict[str, str]:
    return {"roads": "chargetwin_twins.corridor.model:Roads"}


@hookimpl
def chargetwin_tables() -> dict[str, str | list[str]]:
    devices = ("Battery", "Station", "Commanded", "Meter", "Pcc", "Pmu", "Frequency")
    options = (
        "sessions:FastCharging", "fleet:Fleet", "frequency:Frequency", "hourly:Hourly",
        "travellers:Traveller", "listed:Listed", "draws:Price", "draws:Activation", "sun:Pv",
    )  # fmt: skip
    return {
        "twin": "chargetwin_twins.settings:TwinSettings",
        "twin.devices.*": [f"chargetwin_twins.settings:{device}Model" for device in devices],
        "compare": "chargetwin_twins.comparison.gates:CompareSettings",
        "histories.*.options": [f"chargetwin_twins.synthetic.{name}Options" for name in options],
    }


@hookimpl
def chargetwin_generators() -> dict[str, str]:
    return {
        "fast-charging": "chargetwin_twins.synthetic.sessions:fast_charging",
        "fleet": "chargetwin_twins.synthetic.fleet:fleet",
        "frequency": "chargetwin_twins.synthetic.frequency:frequency",
        "hourly-shape": "chargetwin_twins.synthetic.hourly:hourly_shape",
        "travellers": "chargetwin_twins.synthetic.travellers:travellers",
        "listed": "chargetwin_twins.synthetic.listed:listed",
        "random-price": "chargetwin_twins.synthetic.draws:random_price",
        "activations": "chargetwin_twins.synthetic.draws:activations",
        "office": "chargetwin_twins.synthetic.building:office",
        "sky": "chargetwin_twins.synthetic.sun:sky",
        "pv": "chargetwin_twins.synthetic.sun:pv",
    }
