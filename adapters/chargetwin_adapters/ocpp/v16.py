"""OCPP 1.6J."""

import zlib
from datetime import timedelta
from typing import Any

from ocpp.v16 import ChargePoint, call, call_result

from .dialect import Declined, Dialect, on, schedule_of, stamp
from .limits import WHOLE_CHARGER, Profile
from .meter_values import read_meter_values

BUSY_BY_STATUS = dict.fromkeys(("Charging", "SuspendedEV", "SuspendedEVSE"), True)
BUSY_BY_STATUS |= dict.fromkeys(("Available", "Finishing", "Reserved", "Unavailable"), False)
"""Preparing and Faulted end no transaction: a charger may say either in the middle of one."""


class Dialect16(Dialect, ChargePoint):  # type: ignore[misc]
    @on("BootNotification")
    def on_boot_notification(self, charge_point_vendor: str, charge_point_model: str, **_: Any) -> Any:
        return call_result.BootNotification(**self.booted(f"{charge_point_vendor} {charge_point_model}"))

    @on("Authorize")
    def on_authorize(self, id_tag: str) -> Any:
        return call_result.Authorize(self.verdict(id_tag))

    @on("StatusNotification")
    def on_status(self, connector_id: int, error_code: str, status: str, **_: Any) -> Any:
        busy, connector = BUSY_BY_STATUS.get(status), self.charger.connectors.get(connector_id)
        if busy is None and not (connector and connector.transaction):
            busy = False
        self.charger.report(connector_id, busy, "" if error_code == "NoError" else f"{status}, {error_code}")
        return call_result.StatusNotification()

    @on("StartTransaction")
    def on_start(self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any) -> Any:
        # Made from the request, so one that is sent again gets the same id, also after we restart.
        number = zlib.crc32(ascii((self.id, connector_id, meter_start, timestamp)).encode()) >> 1 or 1
        self.charger.note_time(timestamp)
        self.charger.begin(connector_id, str(number), meter_start / 1000)
        return call_result.StartTransaction(number, self.verdict(id_tag))

    @on("MeterValues")
    def on_meter_values(self, connector_id: int, meter_value: Any, transaction_id: int | None = None) -> Any:
        for entry in meter_value[-1:]:
            self.charger.note_time(entry["timestamp"])
        # Some chargers send 0 or -1 outside a transaction.
        known = str(transaction_id) if transaction_id and transaction_id > 0 else None
        self.charger.meter(connector_id, known, read_meter_values(meter_value))
        return call_result.MeterValues()

    @on("StopTransaction")
    def on_stop(self, transaction_id: int, id_tag: str | None = None, **_: Any) -> Any:
        self.charger.end(str(transaction_id))
        return call_result.StopTransaction(self.verdict(id_tag) if id_tag else None)

    @on("DiagnosticsStatusNotification")
    def on_diagnostics(self, **_: Any) -> Any:
        return call_result.DiagnosticsStatusNotification()

    async def set_metering(self, measurands: list[str] | None, interval_s: int | None) -> None:
        key = "MeterValuesSampledData" if measurands else "MeterValueSampleInterval"
        answer = await self.ask(call.ChangeConfiguration(key, ",".join(measurands or [str(interval_s)])))
        if answer.status != "Accepted":
            raise Declined(f"{key}: {answer.status}")

    async def highest_stack_level(self) -> str | None:
        answer = await self.ask(call.GetConfiguration(["ChargeProfileMaxStackLevel"]))
        values = {entry["key"]: entry.get("value") for entry in answer.configuration_key or ()}
        return values.get("ChargeProfileMaxStackLevel")

    def triggers(self, connector: int) -> list[Any]:
        return [call.TriggerMessage(message, connector) for message in ("StatusNotification", "MeterValues")]

    async def set_profile(self, profile: Profile) -> str:
        whole = profile.connector == WHOLE_CHARGER
        content = {
            "charging_profile_id": profile.id,
            "stack_level": profile.stack_level,
            "charging_profile_purpose": "ChargePointMaxProfile" if whole else "TxDefaultProfile",
            "charging_profile_kind": "Absolute",
            "valid_to": profile.duration_s and stamp(profile.start + timedelta(seconds=profile.duration_s)),
            "charging_schedule": schedule_of(profile),
        }
        return str((await self.ask(call.SetChargingProfile(profile.connector, content))).status)

    async def composite_schedule(self, connector: int, unit: str) -> dict[str, Any] | None:
        answer = await self.ask(call.GetCompositeSchedule(connector, 1, unit))
        return answer.charging_schedule if answer.status == "Accepted" else None
