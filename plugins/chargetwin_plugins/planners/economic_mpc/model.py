"""The economic layer's program: equations 4 to 11 of Klemets et al. (2024), and stacked bids.

Powers are in kW, and each of `SLOTS` is a quarter of an hour. Reserve is sold by the hour.

The paper ties the grid's power to a sold hour with a large constant (11k), which leaves a solver a weak
bound. Here each power is split into a part for the hour being sold and a part for its not being sold
(Balas, "Disjunctive programming", 1979), so that the relaxation is nearly whole already.
"""

from functools import lru_cache
from typing import Any, Literal

import pyomo.core as pyo

from chargetwin.solver import Problem

SLOTS, SLOT_S, SLOT_H, PER_HOUR = 96, 900, 0.25, 4
HOURS = SLOTS // PER_HOUR + 1

Reserve = Literal["none", "blocks", "stacked"]


@lru_cache(32)
def template(reserve: Reserve, phase: int, trucks: int, whole: bool) -> Problem:
    """`phase` is the first slot's place in its hour. Each 1 that multiplies a variable is set later."""
    m = pyo.ConcreteModel()
    slots, hours, fleet = range(SLOTS), range(HOURS), range(trucks)
    hour = [(k + phase) // PER_HOUR for k in slots]
    for name in ("cars", "pv", "charge", "discharge", "over_limit", "off_band"):
        m.add_component(name, pyo.Var(slots, bounds=(0, None)))
    m.grid, m.stored = pyo.Var(slots), pyo.Var(slots)
    m.truck, m.short = pyo.Var(fleet, slots, bounds=(0, None)), pyo.Var(fleet, bounds=(0, None))
    m.sold = pyo.Var(hours, bounds=(0, 1), domain=pyo.Binary if whole and reserve == "blocks" else pyo.Reals)
    if whole:  # This sends the program to HiGHS even if no hour is left to decide.
        m.any_whole = pyo.Var(domain=pyo.Binary)

    def each_slot(name: str, rule: Any) -> None:
        m.add_component(name, pyo.Constraint(slots, rule=rule))

    def trucks_kw(k: int) -> Any:
        return sum(m.truck[i, k] for i in fleet)

    def before(k: int) -> Any:
        return m.stored[k - 1] if k else 0

    each_slot(  # 11g
        "balance",
        lambda _, k: m.cars[k] + trucks_kw(k) + m.charge[k] - m.discharge[k] - m.pv[k] - m.grid[k] == 0,
    )
    each_slot(  # 11b, counted from now
        "storage", lambda _, k: m.stored[k] - before(k) - m.charge[k] + m.discharge[k] + m.sold[hour[k]] == 0
    )
    m.served = pyo.Constraint(  # 11c and 11e
        fleet, rule=lambda _, i: SLOT_H * sum(m.truck[i, k] for k in slots) + m.short[i] == 0
    )
    each_slot("chargers", lambda _, k: trucks_kw(k) <= 0)
    each_slot("limit", lambda _, k: m.grid[k] + m.sold[hour[k]] - m.over_limit[k] <= 0)  # 11j
    # 11d and 11f, at each slot's end. An hour's margin must also be there as it begins.
    edges = [(k, hour[k]) for k in slots] + [(k, hour[k] + 1) for k in slots[:-1] if hour[k + 1] > hour[k]]
    m.edges = pyo.RangeSet(0, len(edges) - 1)
    for name, sign in (("ceiling", 1), ("floor", -1)):
        rows = [sign * m.stored[k] + m.sold[h] - m.off_band[k] <= 0 for k, h in edges]
        m.add_component(name, pyo.Constraint(m.edges, rule=dict(enumerate(rows))))
    each_slot("converter", lambda _, k: m.charge[k] + m.discharge[k] + m.sold[hour[k]] <= 0)  # 11h
    if reserve == "blocks":  # 11k
        m.level = pyo.Var(hours)
        m.held = pyo.Var(range(3), slots, bounds=(0, None))
        parts = (lambda k: m.cars[k], trucks_kw, lambda k: m.pv[k])
        m.if_sold = pyo.Constraint(range(3), slots, rule=lambda _, j, k: m.held[j, k] - m.sold[hour[k]] <= 0)
        m.if_not = pyo.Constraint(
            range(3), slots, rule=lambda _, j, k: parts[j](k) - m.held[j, k] + m.sold[hour[k]] <= 0
        )
        m.within = pyo.Constraint(range(3), slots, rule=lambda _, j, k: m.held[j, k] - parts[j](k) <= 0)
        each_slot("constant", lambda _, k: m.held[0, k] + m.held[1, k] - m.held[2, k] - m.level[hour[k]] == 0)
        each_slot("least_if_not", lambda _, k: m.level[hour[k]] - m.grid[k] + m.sold[hour[k]] <= 0)
        each_slot(
            "most_if_not", lambda _, k: m.grid[k] - m.level[hour[k]] + m.sold[hour[k]] - m.over_limit[k] <= 0
        )
        each_slot("most_if_sold", lambda _, k: m.level[hour[k]] - m.sold[hour[k]] - m.over_limit[k] <= 0)
    m.cost = pyo.Objective(expr=sum(m.grid.values()))  # 4
    return Problem(m)


def edge_hours(phase: int) -> list[int]:
    """The hour whose bid each row of `ceiling` and `floor` makes room for."""
    hour = [(k + phase) // PER_HOUR for k in range(SLOTS)]
    return hour + list(range(1, hour[-1] + 1))
