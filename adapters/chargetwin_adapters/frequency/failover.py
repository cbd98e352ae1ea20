"""Plausibility checks, and the choice among sources. It does no I/O, and times are in seconds."""

from dataclasses import dataclass
from math import inf

from .settings import FrequencyConfig

NOISE_HZ = 0.05
"""A step this small is never called a jump, however close two samples are."""
PERIODS_TO_STALE = 3


@dataclass
class _Record:
    stale_s: float
    hz: float | None = None
    measured_s: float = -inf
    moved_s: float = -inf
    good_s: float = -inf
    good_since_s: float = -inf


class Failover:
    def __init__(self, config: FrequencyConfig, nominal_hz: float) -> None:
        self._config, self._nominal_hz = config, nominal_hz
        self._records = {
            name: _Record(max(config.stale_s, PERIODS_TO_STALE * source.period_s))
            for name, source in config.sources.items()
        }
        self._chosen: str | None = None

    def offer(self, name: str, hz: float, measured_s: float, now_s: float) -> str | None:
        """Why the value cannot be believed, or `None` if it can."""
        config, record = self._config, self._records[name]
        if abs(hz - self._nominal_hz) > config.max_deviation_hz:
            return f"it is over {config.max_deviation_hz:g} Hz from nominal"
        if measured_s <= record.measured_s:
            return "its time stamp does not advance"
        reach_hz = NOISE_HZ + config.max_rocof_hz_per_s * (measured_s - record.measured_s)
        if record.hz is not None and abs(hz - record.hz) > reach_hz:
            return f"it moves faster than {config.max_rocof_hz_per_s:g} Hz/s"
        if hz != record.hz:
            record.moved_s = now_s
        elif now_s - record.moved_s > (config.frozen_s or inf):
            return f"it has not moved for {config.frozen_s:g} s"
        if now_s - record.good_s > record.stale_s:  # At the start no source has to prove itself.
            record.good_since_s = -inf if record.hz is None else now_s
        record.hz, record.measured_s, record.good_s = hz, measured_s, now_s
        return None

    def choose(self, now_s: float) -> str | None:
        """The source to use now."""
        fresh = {name: r for name, r in self._records.items() if now_s - r.good_s <= r.stale_s}
        settled = (
            n
            for n, r in fresh.items()
            if n == self._chosen or now_s - r.good_since_s >= self._config.settle_s
        )
        self._chosen = next(settled, next(iter(fresh), None))
        return self._chosen
