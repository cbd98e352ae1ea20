"""Registers the twin's commands, bundled sites and synthetic histories, as any package does."""

from collections.abc import Callable
from pathlib import Path

from chargetwin import hookimpl

from . import commands, study_commands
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
    }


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
