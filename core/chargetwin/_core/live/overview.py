"""A site at a glance: what control says of itself, and what the parts' heartbeats add up to."""

import time
from typing import Any

from nats.aio.msg import Msg

from ..messages import OPERATOR, PCC, BatteryReading, DispatchPlan, Health, Meter, StationReading
from .bus import Bus
from .messages import DeviceStatus, Orders, PluginStatus, Status

STATUS_PERIOD_S = 1.0
SILENT_AFTER_S = 5.0


def describe_term(term: Any) -> dict[str, Any]:
    """The fields of control's `Status`."""
    board, site, now = term.desk.board, term.desk.world.site, term.now()
    plugins = {}
    for seat in term.seats:
        health = board.latest(Health, seat.name)
        state: Any = health.state if health else "starting"
        detail = health.detail if health else ""
        plugins[seat.name] = PluginStatus(state, detail, seat.worker and seat.worker.pid, seat.step_ms)
    devices = {}
    for name in (PCC, *site.assets):
        kind = (
            BatteryReading if name in site.batteries else StationReading if name in site.stations else Meter
        )
        reading, setpoint = board.latest(kind, name), term.desk.setpoints.get(name)
        if reading is None and name != PCC and name not in site.controllable:
            continue  # A load or a PV plant need not have a meter.
        age_s = reading and (now - reading.time).total_seconds()
        devices[name] = DeviceStatus(
            stale=age_s is None or age_s > site.guard.timeout_s,
            age_s=age_s,
            p_kw=reading and reading.p_kw,
            soc=getattr(reading, "soc", None),
            setpoint_kw=setpoint and setpoint.p_kw,
            limited_by=", ".join(dict.fromkeys(clip.reason for clip in setpoint.clips)) if setpoint else "",
        )
    plans = [kw for plan in board.held(DispatchPlan, "") if (kw := plan.at(now)) is not None]
    orders = board.latest(Orders, OPERATOR)
    if orders is not None:
        orders = orders.model_copy(update={"timed": tuple(r for r in orders.timed if r.until > now)})
    return {"plugins": plugins, "devices": devices, "plan_kw": plans[-1] if plans else None, "orders": orders}


class Overview:
    """Listens to the heartbeats of a site's parts, on any machine."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._heard: dict[tuple[str, str, int], tuple[float, Status]] = {}

    async def listen(self) -> None:
        await self._bus.subscribe("status.*", self._hear)
        await self._bus.subscribe("shadow.*.status.*", self._hear)

    def _hear(self, raw: Msg) -> None:
        if isinstance(status := self._bus.read(raw), Status):
            self._heard[status.source, status.host, status.pid] = (time.monotonic(), status)

    @property
    def parts(self) -> list[Status]:
        """The last status of each part that has not gone silent."""
        since = time.monotonic() - SILENT_AFTER_S
        self._heard = {key: heard for key, heard in self._heard.items() if heard[0] > since}
        return [status for _, (_, status) in sorted(self._heard.items(), key=lambda item: item[0])]

    @property
    def commander(self) -> Status | None:
        return max((s for s in self.parts if s.state == "commanding"), key=lambda s: s.time, default=None)

    @property
    def problems(self) -> list[str]:
        """What keeps the site from being controlled as planned. The store and a shadow cannot."""
        if not self._bus.client.is_connected:
            return ["the broker cannot be reached"]
        if (commander := self.commander) is None:
            return ["no process commands the site"]
        stale = [f"{name} is stale" for name, device in commander.devices.items() if device.stale]
        return stale + [
            f"{name} has failed: {plugin.detail}"
            for part in self.parts
            for name, plugin in part.plugins.items()
            if plugin.state == "failed" and part.state != "shadowing"
        ]
