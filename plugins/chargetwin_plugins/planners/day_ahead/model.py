"""One scenario of the day-ahead problem: equations 2 to 17 of the EPFL report, with consumption positive.

The model holds the structure. `optimise` gives it each scenario's numbers, and adds the grid's limits
(equation 6) and the converters' circles (9 and 15) where they bind.
"""

from functools import lru_cache

import pyomo.core as pyo
from pydantic import NonNegativeFloat, PositiveFloat

from chargetwin import Table
from chargetwin.solver import Problem

SHARED = ("plan", "plan_change", "above", "below")
AVERAGED = ("plan_rises", "plan_falls", "readiness")
CHECKPOINT_H = 2


class Weights(Table):
    """Costs for each kWh or kvarh. The first four are those of Table 14 and equation 5."""

    dispatch: PositiveFloat = 100
    """On the PCC's distance from the plan."""
    reactive: PositiveFloat = 1
    """On reactive energy at the PCC, in either direction."""
    battery: PositiveFloat = 0.01
    """On the energy that goes into or out of a battery."""
    car_wear: NonNegativeFloat = 0.1
    """On a car's change of power from step to step, as a mean over the lanes."""
    shortfall: PositiveFloat = 1000
    """Energy that a car lacks. It is dearer than an error, so the plan never counts on denying a car."""
    readiness: NonNegativeFloat = 5
    """The batteries' expected energy away from its path to the middle of the band, every two hours."""
    peak: NonNegativeFloat = 20
    """On each scenario's largest error, in kW. Equation 2 alone does not mind if an error comes at once."""
    smoothness: NonNegativeFloat = 0.2
    """On the plan's change from step to step."""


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
