"""What a schedule holds at a time, and over intervals that need not be its own."""

from datetime import UTC, datetime

import numpy as np

from chargetwin import Context, Schedule

from .arrays import Real


def cumulative_kwh(
    schedule: Schedule, origin: datetime, edges_s: Real, powers_kw: Real | None = None
) -> Real:
    """The energy from the first edge to each. Edges are seconds from `origin`; outside the schedule is 0 kW.

    `powers_kw` replaces the schedule's values, and may have a first axis over members.
    """
    powers = np.array(schedule.values) if powers_kw is None else powers_kw
    steps = powers.shape[-1]
    position = ((edges_s + (origin - schedule.start).total_seconds()) / schedule.step_s).clip(0, steps)
    step = np.minimum(position.astype(int), steps - 1)
    total = np.cumsum(powers, axis=-1)[..., step] - powers[..., step] * (step + 1 - position)
    return np.asarray((total - total[..., :1]) * schedule.step_s / 3600)


def mean_powers(schedule: Schedule, origin: datetime, edges_s: Real, powers_kw: Real | None = None) -> Real:
    return np.asarray(3600 * np.diff(cumulative_kwh(schedule, origin, edges_s, powers_kw)) / np.diff(edges_s))


def period_start(time: datetime, period_s: float) -> datetime:
    """The start of the quarter-hour or the hour that holds a time."""
    return datetime.fromtimestamp(time.timestamp() // period_s * period_s, UTC)


def in_force(context: Context, kind: type[Schedule], at: datetime | None = None) -> float | None:
    schedule = context.schedule(kind, at=at)
    return schedule.at(at or context.now) if schedule else None
