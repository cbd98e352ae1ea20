"""The charging profiles that an emulated charger holds, and the limits that they give (OCPP 1.6, 3.13)."""

from datetime import datetime
from typing import Any


class ProfileStore:
    def __init__(self) -> None:
        self._profiles: dict[tuple[int, int], dict[str, Any]] = {}

    def put(self, connector: int, profile: dict[str, Any]) -> None:
        """It replaces the one at the same connector and stack level."""
        schedule = profile["chargingSchedule"]
        self._profiles[connector, profile["stackLevel"]] = (
            schedule[0] if isinstance(schedule, list) else schedule
        )

    def limits(self, now: datetime) -> dict[int, float]:
        """By connector: the limit of the highest profile that holds now."""
        limits = {}
        for (connector, _), schedule in sorted(self._profiles.items(), key=lambda item: item[0]):
            elapsed_s = (now - datetime.fromisoformat(schedule["startSchedule"])).total_seconds()
            for period in schedule["chargingSchedulePeriod"]:
                if period["startPeriod"] <= elapsed_s < schedule.get("duration", float("inf")):
                    limits[connector] = period["limit"]
        return limits
