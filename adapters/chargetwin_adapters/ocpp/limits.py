"""From kilowatts to the limit in a charging profile, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from math import floor

from chargetwin import Plug

from .settings import OcppCharger

WHOLE_CHARGER = 0
"""The connector number of a limit on all plugs together."""


@dataclass(frozen=True)
class Profile:
    """A charging profile, in terms that both versions have."""

    connector: int
    id: int
    stack_level: int
    unit: str
    start: datetime
    periods: tuple[tuple[int, float], ...]
    """Seconds from the start, and the limit from then on."""
    duration_s: int | None = None


def round_down(limit: float) -> float:
    """OCPP takes one decimal, and rounding up would exceed the limit."""
    return floor(round(10 * limit, 6)) / 10


def to_limit(p_kw: float, charger: OcppCharger, name: str, plug: Plug | None) -> float:
    """In the charger's unit. What a plug cannot deliver, because it is too little, is 0."""
    if p_kw <= 0 or (plug and p_kw < plug.lowest_kw - 1e-9):
        return 0.0
    if charger.unit == "W" or plug is None:
        return round_down(1000 * p_kw)
    if table := charger.power_tables.get(name):
        return round_down(_interpolate([(kw, amperes) for amperes, kw in table], p_kw))
    return round_down(p_kw / plug.kw_per_a)


def to_kw(limit: float, charger: OcppCharger, name: str, plug: Plug | None) -> float:
    if charger.unit == "W" or plug is None:
        return limit / 1000
    table = charger.power_tables.get(name)
    return _interpolate(table, limit) if table else limit * plug.kw_per_a


def _interpolate(table: Sequence[tuple[float, float]], x: float) -> float:
    """0 below the table, and its last value above it."""
    for (x0, y0), (x1, y1) in pairwise(table):
        if x0 <= x <= x1:
            return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
    return 0.0 if x < table[0][0] else table[-1][1]
