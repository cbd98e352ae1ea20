"""Equations 4 to 11 of Klemets et al. (2024) as they are printed, with a binary for each quarter-hour."""

import numpy as np
import pyomo.environ as pyo

from chargetwin.solver import Problem
from chargetwin_plugins.planners.economic_mpc.optimise import Outlook, Terms

DT_H = 0.25
PAPER = Terms(reserve="blocks", bid_kw=250, margin_h=0.25, charging_price=0.1, chargers_kw=600)


def outlook(**changes) -> Outlook:
    """A day on which nothing happens, with 600 kWh to spare each way."""
    quiet = {
        "phase": 0,
        "price": np.full(96, 0.04),
        "fcr_price": np.zeros(25),
        "firm_kw": np.append(0.0, np.full(24, np.nan)),
        "cars_kw": np.zeros(96),
        "pv_kw": np.zeros(96),
        "limit_kw": np.full(96, 1500.0),
        "truck_kw": np.zeros((0, 96)),
        "owed_kwh": np.zeros(0),
        "battery_kw": np.full(96, 750.0),
        "below_kwh": 600.0,
        "above_kwh": 600.0,
    }
    return Outlook(**quiet | changes)


def plain_problem(day: Outlook, terms: Terms, *, hourly: bool = False) -> Problem:
    """`hourly` ties each hour's four binaries, and frees the step between hours: our market's product."""
    m, slots, fleet = pyo.ConcreteModel(), range(96), range(len(day.owed_kwh))
    hour, most_kw, big_kw = (np.arange(96) + day.phase) // 4, day.battery_kw.max(), day.limit_kw.max()
    m.b = pyo.Var(slots, domain=pyo.Binary)
    m.grid = pyo.Var(slots, bounds=lambda _, k: (0, day.limit_kw[k]))
    m.cars = pyo.Var(slots, bounds=lambda _, k: (0, day.cars_kw[k]))
    m.pv = pyo.Var(slots, bounds=lambda _, k: (0, day.pv_kw[k]))
    m.truck = pyo.Var(fleet, slots, bounds=lambda _, i, k: (0, day.truck_kw[i, k]))
    m.battery, m.stored, m.rows = pyo.Var(slots), pyo.Var(slots), pyo.ConstraintList()
    for i in fleet:
        m.rows.add(DT_H * sum(m.truck[i, :]) == day.owed_kwh[i])
    for k in slots:
        before, margin = m.stored[k - 1] if k else 0, terms.margin_h * terms.bid_kw * m.b[k]
        m.rows.add(m.grid[k] == m.cars[k] + sum(m.truck[i, k] for i in fleet) + m.battery[k] - m.pv[k])
        m.rows.add(m.stored[k] == before + DT_H * m.battery[k])
        m.rows.add(m.stored[k] + margin <= day.above_kwh)
        m.rows.add(m.stored[k] - margin >= -day.below_kwh)
        m.rows.add(m.grid[k] + terms.bid_kw * m.b[k] <= day.limit_kw[k])
        same_hour = k > 0 and hour[k] == hour[k - 1]
        for sign in (1, -1):
            m.rows.add(sign * m.battery[k] <= (1 - m.b[k]) * most_kw)
            if same_hour or (k and not hourly):
                m.rows.add(sign * (m.grid[k] - m.grid[k - 1]) <= (1 - m.b[k]) * big_kw)
        if hourly and same_hour:
            m.rows.add(m.b[k] == m.b[k - 1])
        if day.firm_kw[hour[k]] == 0 or (hour == hour[k]).sum() < 4:
            m.b[k].setub(0)
    m.cost = pyo.Objective(
        expr=sum(
            DT_H * (day.price[k] * m.grid[k] - terms.charging_price * m.cars[k])
            - DT_H * day.fcr_price[hour[k]] * terms.bid_kw * m.b[k]
            for k in slots
        )
        - day.price.mean() * m.stored[95]
    )
    return Problem(m)
