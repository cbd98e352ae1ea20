"""Means of histories over equal steps."""

from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]


def seconds_from(origin: datetime, times: "pd.Series[pd.Timestamp]") -> Real:
    return np.asarray((times.to_numpy("datetime64[ns]").view("int64") - pd.Timestamp(origin).value) / 1e9)


def integrate(starts: Real, ends: Real, rates: Real, edges: Real) -> Real:
    """The integral, between each pair of edges, of rates that hold from their starts to their ends."""
    if not len(rates):
        return np.zeros(len(edges) - 1)
    knots = np.concatenate([starts, ends])
    order = np.argsort(knots, kind="stable")
    knots, rate = knots[order], np.cumsum(np.concatenate([rates, -rates])[order])
    total = np.concatenate([[0.0], np.cumsum(rate[:-1] * np.diff(knots))])
    return np.asarray(np.diff(np.interp(edges, knots, total)))


def series_means(frame: pd.DataFrame, start: datetime, step_s: float, count: int) -> Real:
    """A series' mean over each step, or NaN where any part of the step is unknown.

    A value holds over its interval. Interpolating would let the next value act before its time.
    """
    if frame.empty:
        return np.full(count, np.nan)
    edges = np.arange(count + 1) * float(step_s)
    starts, ends = seconds_from(start, frame["start"]), seconds_from(start, frame["end"])
    values = frame["value"].to_numpy(dtype=float)
    index = np.maximum(np.searchsorted(starts, edges[:-1], side="right") - 1, 0)
    inside_one = (starts[index] <= edges[:-1]) & (edges[1:] <= ends[index])
    if inside_one.all():
        return values[index]
    known = integrate(starts, ends, np.ones(len(values)), edges) > step_s * (1 - 1e-6)
    means = np.where(known, integrate(starts, ends, values, edges) / step_s, np.nan)
    return np.where(inside_one, values[index], means)


def session_means(sessions: pd.DataFrame, start: datetime, step_s: float, count: int) -> Real:
    """Charging power over each step, with each session's energy spread evenly over its stay."""
    starts, ends = seconds_from(start, sessions["arrival"]), seconds_from(start, sessions["departure"])
    power_kw = 3600 * sessions["energy_kwh"].to_numpy(dtype=float) / (ends - starts)
    return (integrate(starts, ends, power_kw, np.arange(count + 1) * float(step_s)) / step_s).clip(min=0)
