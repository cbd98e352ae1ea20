"""One scenario of the day-ahead problem: equations 2 to 17 of the EPFL report, with consumption positive.

`template` holds the structure, and `pose` gives it each scenario's numbers. `linearising` adds the grid's
limits (equation 6) and the converters' circles (9 and 15) where they bind.
"""

from functools import lru_cache

import numpy as np
import pyomo.core as pyo

from chargetwin.solver import Problem

from .day import DayAhead
from .settings import Weights

SHARED = ("plan", "plan_change", "above", "below")
AVERAGED = ("plan_rises", "plan_falls", "readiness")
CHECKPOINT_H = 2
RETURN_SHARE = 0.05
"""A battery that starts outside its band returns to it with at least this share of its rating."""


def checkpoints(steps: int, step_h: float) -> list[int]:
    """The steps at whose end the batteries should be ready. The last step is one."""
    return list(range(steps - 1, -1, -max(1, round(CHECKPOINT_H / step_h))))[::-1]


@lru_cache(maxsize=8)
def template(
    steps: int, step_h: float, batteries: int, stations: int, lanes: tuple[int, ...], weights: Weights
) -> Problem:
    """`lanes` gives each lane's station."""
    m = pyo.ConcreteModel()
    t, later, checks = range(steps), range(1, steps), checkpoints(steps, step_h)
    b, s, k, converters = range(batteries), range(stations), range(len(lanes)), range(batteries + stations)
    positive = {"bounds": (0, None)}

    m.plan, m.plan_change = pyo.Var(t), pyo.Var(later, **positive)
    m.over, m.under, m.lagging, m.leading = (pyo.Var(t, **positive) for _ in range(4))
    m.charge, m.discharge, m.stored = (pyo.Var(b, t, **positive) for _ in range(3))
    m.above, m.below = (pyo.Var(checks, **positive) for _ in range(2))
    m.worst = pyo.Var(**positive)
    m.station_kw, m.kvar = pyo.Var(s, t), pyo.Var(converters, t)
    m.car_kw, m.car_kwh = pyo.Var(k, t), pyo.Var(k, t)
    m.short, m.car_change = (pyo.Var(k, t, **positive) for _ in range(2))

    # Equations 2 and 3, on the power at the PCC as linearised by equation 7.
    m.active_power = pyo.Constraint(
        t,
        rule=lambda m, t: (
            sum(m.charge[i, t] - m.discharge[i, t] for i in b)
            + sum(m.station_kw[i, t] for i in s)
            - (m.plan[t] + m.over[t] - m.under[t])
            == 0
        ),
    )
    m.reactive_power = pyo.Constraint(
        t, rule=lambda m, t: sum(m.kvar[i, t] for i in converters) - m.lagging[t] + m.leading[t] == 0
    )
    # Equation 8. The initial energy and the losses are on the right-hand side.
    m.storage = pyo.Constraint(
        b,
        t,
        rule=lambda m, i, t: (
            m.stored[i, t] - (m.stored[i, t - 1] if t else 0) - step_h * (m.charge[i, t] - m.discharge[i, t])
            == 0
        ),
    )
    # Equations 10, 12 and 16.
    m.charging = pyo.Constraint(
        k,
        t,
        rule=lambda m, i, t: m.car_kwh[i, t] - (m.car_kwh[i, t - 1] if t else 0) == step_h * m.car_kw[i, t],
    )
    m.leaving = pyo.Constraint(k, t, rule=lambda m, i, t: m.car_kwh[i, t] + m.short[i, t] >= 0)
    m.plugs = pyo.Constraint(
        s, t, rule=lambda m, i, t: m.station_kw[i, t] - sum(m.car_kw[j, t] for j in k if lanes[j] == i) == 0
    )
    # The absolute values of equation 5.
    m.car_rises = pyo.Constraint(
        k, later, rule=lambda m, i, t: m.car_kw[i, t] - m.car_kw[i, t - 1] - m.car_change[i, t] <= 0
    )
    m.car_falls = pyo.Constraint(
        k, later, rule=lambda m, i, t: m.car_kw[i, t - 1] - m.car_kw[i, t] - m.car_change[i, t] <= 0
    )
    # Beyond the report: thin errors, a plan without needless steps, and batteries that stay ready.
    m.peak = pyo.Constraint(t, rule=lambda m, t: m.over[t] + m.under[t] - m.worst <= 0)
    m.plan_rises = pyo.Constraint(later, rule=lambda m, t: m.plan[t] - m.plan[t - 1] - m.plan_change[t] <= 0)
    m.plan_falls = pyo.Constraint(later, rule=lambda m, t: m.plan[t - 1] - m.plan[t] - m.plan_change[t] <= 0)
    m.readiness = pyo.Constraint(
        checks, rule=lambda m, t: sum(m.stored[i, t] for i in b) - m.above[t] + m.below[t] == 0
    )

    def total(*variables: pyo.Var) -> pyo.Expression:
        return pyo.quicksum(entry for variable in variables for entry in variable.values())

    by_power = (
        weights.dispatch * total(m.over, m.under)
        + weights.reactive * total(m.lagging, m.leading)
        + weights.battery * total(m.charge, m.discharge)
        + weights.car_wear / max(len(lanes), 1) * total(m.car_change)
        + weights.smoothness * total(m.plan_change)
    )
    by_energy = weights.shortfall * total(m.short) + weights.readiness * total(m.above, m.below)
    m.cost = pyo.Objective(expr=step_h * by_power + by_energy + weights.peak * m.worst)  # Equation 17.
    return Problem(m)


def pose(day: DayAhead) -> Problem:
    """All scenarios, before the grid is linearised."""
    method, lanes, site, inf = day.method, day.lanes, day.site, np.inf
    shape = (day.steps, day.step_h, len(day.batteries), len(day.stations))
    problem = template(*shape, lanes.stations if method.control_chargers else (), method.weights)
    problem = problem.over_scenarios(day.scenarios.weights, shared=SHARED, averaged=AVERAGED)
    problem.set_bounds("plan", -site.grid.max_export_kw, site.grid.import_limit_kw)
    problem.set_bounds("kvar", -day.kva[:, None], day.kva[:, None])
    if not method.weights.peak:
        problem.set_bounds("worst", 0, 0)
        problem.set_bounds("peak")
    if not method.weights.smoothness:
        problem.set_bounds("plan_change", 0, 0)
        for name in ("plan_rises", "plan_falls"):
            problem.set_bounds(name)

    for name in ("charge", "discharge"):
        problem.set_bounds(name, 0, day.rated * method.control_batteries)
    back_kwh = RETURN_SHARE * day.rated * day.hours * method.control_batteries
    low, high = day.initial + back_kwh, day.initial - back_kwh
    problem.set_bounds("stored", np.minimum(day.empty, low), np.maximum(day.full, high))
    if method.weights.readiness and method.control_batteries and day.batteries:
        path_kwh = day.recentring_kwh().sum(axis=0)[checkpoints(day.steps, day.step_h)]
        problem.set_bounds("readiness", path_kwh, path_kwh)
    else:
        problem.set_bounds("readiness")
        for name in ("above", "below"):
            problem.set_bounds(name, 0, 0)

    if not method.control_chargers:
        problem.set_bounds("station_kw", *[day.by_station(day.at_once[0])] * 2)
        problem.set_bounds("plugs")
        return problem
    limits_kw = np.array([station.limit_kw for station in site.stations.values()])[:, None]
    least_kw, most_kw = day.by_station(lanes.least_kw), day.by_station(lanes.most_kw)
    problem.set_bounds("station_kw", np.maximum(least_kw, -limits_kw), np.minimum(most_kw, limits_kw))
    if lanes.stations:
        problem.set_bounds("car_kw", lanes.least_kw, lanes.most_kw)
        problem.set_bounds("car_kwh", lanes.least_kwh, lanes.most_kwh)
        stays = lanes.continues[..., 1:]
        last = ~np.append(stays, np.zeros((*stays.shape[:2], 1), bool), axis=-1) & (lanes.most_kw > 0)
        problem.set_bounds("leaving", np.where(last, lanes.due_kwh, -inf))
        problem.set_bounds("short", 0, np.where(last, inf, 0))
        rows, columns = problem.rows("charging")[..., 1:], problem.columns("car_kwh")[..., :-1]
        problem.set_coefficients(rows, columns, -1.0 * stays)
        worn = lanes.continues & (method.weights.car_wear > 0)
        problem.set_bounds("car_change", 0, np.where(worn, inf, 0))
        for name in ("car_rises", "car_falls"):
            problem.set_bounds(name, upper=np.where(worn[..., 1:], 0, inf))
    return problem
