"""What the grid operator tells the station, and what the economic layer tells the tracking layer."""

from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AwareDatetime

from chargetwin import Message, Schedule

from .station import Real


class ImportLimit(Schedule):
    """The most that the grid operator lets the station draw, in kW."""

    column = "station.limit_kw"


class ReactiveOrder(Message):
    """The reactive power that the grid operator wants of the station, and the range that it allows."""

    reference_kvar: float
    min_kvar: float
    max_kvar: float
    until: AwareDatetime

    @property
    def key(self) -> str:
        return ""


class StationPlan(Schedule):
    """The power in kW that the station means to draw, and the references behind it."""

    column = "station.plan_kw"

    since: AwareDatetime
    """When the first of the energies holds. The others hold at the end of each interval."""
    stored_kwh: tuple[float, ...]
    owed_kwh: dict[str, tuple[float, ...]] = {}
    """By session: what a scheduled vehicle is still to get."""
    pv_limit_kw: tuple[float | None, ...] | None = None
    """By interval: the output to curtail PV to, where there is one."""
    level_kw: float | None = None
    """The constant power to hold through this hour, if it is sold on the paper's terms."""

    def along(self, energies_kwh: tuple[float, ...], now: datetime, ahead_s: ArrayLike) -> Real:
        """One of the references, some seconds from now."""
        edges_s = (self.start - now).total_seconds() + self.step_s * np.arange(len(energies_kwh))
        edges_s[0] = (self.since - now).total_seconds()
        return np.asarray(np.interp(np.asarray(ahead_s, float), edges_s, energies_kwh))
