"""Algorithm 1 of the EPFL report: solve, run the AC power flow, linearise again, until the two agree."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from chargetwin import Site, Table
from chargetwin.grid import Grid
from chargetwin.solver import GridLimits, Problem, Solution, rating_polygon

from ...models.arrays import Real
from .lanes import Lanes, charge_at_once, lay_out
from .model import AVERAGED, SHARED, Weights, checkpoints, template
from .scenarios import Scenarios

NEAR_LIMIT = 0.03
BROKEN_BY = 2e-3
"""Both are shares of a rating. A limit gets a row once it is near, and counts as broken past its margin."""
LIMIT_OVER_SHORTFALL = 10
"""A kWh beyond a grid limit costs this many that a car lacks."""
RETURN_SHARE = 0.05
"""A battery that starts outside its band returns to it with at least this share of its rating."""
SOLVER_TOLERANCE = 1e-5


class Method(Table):
    """How a plan is optimised."""

    weights: Weights = Weights()
    """What each term of the objective costs."""
    control_batteries: bool = True
    """Unset this to plan as if the batteries rested."""
    control_chargers: bool = True
    """Unset this to plan as if every car charged at once, at full power."""
    loss_at_rated: float = Field(0.05, ge=0, le=0.2)
    """The share of its rated power that a battery is thought to lose in its series resistance."""
    recentre_h: PositiveFloat = 4
    """How long the batteries have to get back to the middle of their bands."""
    voltage_margin_pu: NonNegativeFloat = 0.002
    """How far inside the grid's voltage limits it stays."""
    loading_margin: float = Field(0.02, ge=0, lt=1)
    """The share of each line's and transformer's rating that it leaves unused."""
    tolerance: PositiveFloat = 0.01
    """Table 14's bound on what may still change between rounds."""
    max_rounds: PositiveInt = 8
    """The most times that it linearises the grid and solves."""
    max_iterations: PositiveInt = 200
    """Of the solver, in each round."""


@dataclass(frozen=True)
class Outcome:
    """A plan, and every scenario under it. Arrays run by scenario, then by step."""

    plan_kw: Real
    pcc_kw: Real
    """From the AC power flow, not from the linear model."""
    p_kw: Real
    q_kvar: Real
    """By asset on the last axis."""
    stored_kwh: Real
    """By scenario, battery and step."""
    satisfaction: Real
    """For each session: energy received, over the most that it wanted and could have had."""
    shortfall_kwh: Real
    """By scenario: what cars want and do not get."""
    objective: float = 0.0
    rounds: int = 0
    converged: bool = True
    broken: tuple[str, ...] = ()
    """The grid limits that some scenario breaks."""


class DayAhead:
    """One day's problem. `soc` is each battery's state of charge at the start."""

    def __init__(
        self, site: Site, grid: Grid, scenarios: Scenarios, soc: Mapping[str, float], method: Method
    ) -> None:
        self._site, self._grid, self._scenarios, self._method = site, grid, scenarios, method
        self._step_h, self._steps = scenarios.step_s / 3600, scenarios.p_kw.shape[1]
        self._hours = np.arange(1, self._steps + 1) * self._step_h
        self._batteries = [grid.assets.index(name) for name in site.batteries]
        self._stations = [grid.assets.index(name) for name in site.stations]
        numbers = [
            (b.rated_kva, b.energy_kwh * b.soc_min, b.energy_kwh * b.soc_max, b.energy_kwh * soc[name])
            for name, b in site.batteries.items()
        ]
        self._rated, self._empty, self._full, self._initial = np.reshape(numbers, (-1, 4)).T[..., None]
        self._kva = np.append(
            self._rated * method.control_batteries,
            [(station.rated_kva or 0.0) * method.control_chargers for station in site.stations.values()],
        )
        self._limits = GridLimits(
            grid, site.grid, voltage_margin_pu=method.voltage_margin_pu, loading_margin=method.loading_margin
        )
        self.lanes: Lanes = lay_out(site, scenarios)
        self._at_once = charge_at_once(site, self.lanes, self._step_h)

    def uncontrolled(self) -> Outcome:
        """Batteries rest and cars take all they can. The plan is the mean of the scenarios."""
        p_kw, q_kvar = self._scenarios.p_kw.copy(), self._scenarios.q_kvar
        p_kw[..., self._stations] += self._by_station(self._at_once[0]).swapaxes(1, 2)
        pcc_kw = self._grid.solve(p_kw, q_kvar).pcc_p_kw
        stored = np.broadcast_to(self._initial, (len(p_kw), len(self._batteries), self._steps))
        plan_kw = self._scenarios.weights @ pcc_kw
        return Outcome(plan_kw, pcc_kw, p_kw, q_kvar, stored, *self._service(self._at_once[1]))

    def mean_plan(self) -> Outcome:
        """For when the solver fails: the mean of the scenarios, plus what recentres the batteries."""
        outcome, spec, path_kwh = self.uncontrolled(), self._site.grid, self.recentring_kwh()
        battery_kw = np.diff(path_kwh, prepend=self._initial) / self._step_h
        outcome.p_kw[..., self._batteries] = battery_kw.T
        return replace(
            outcome,
            plan_kw=(outcome.plan_kw + battery_kw.sum(axis=0)).clip(
                -spec.max_export_kw, spec.import_limit_kw
            ),
            pcc_kw=outcome.pcc_kw + battery_kw.sum(axis=0),
            stored_kwh=np.broadcast_to(path_kwh, outcome.stored_kwh.shape),
        )

    def optimise(self) -> Outcome:
        """Raises `SolverError` or `PowerFlowError`."""
        method, outcome = self._method, self._first_guess()
        if not (method.control_batteries and self._batteries) and not method.control_chargers:
            return self.uncontrolled()
        problem, weights = self.problem(), self._scenarios.weights
        for number in range(1, method.max_rounds + 1):
            self._linearise(problem, outcome)
            solution = problem.solve(tolerance=SOLVER_TOLERANCE, max_iterations=method.max_iterations)
            before, (outcome, excess) = outcome, self._outcome(solution)
            # The linear model is right if it foresaw the PCC's power, the losses, and every limit. The
            # report compares setpoints between rounds, but a linear program has many equally good ones.
            modelled_kw = solution["plan"] + solution["over"] - solution["under"]
            missed_kw, size_kw = (
                np.sqrt(weights @ (kw**2).mean(axis=1))
                for kw in (outcome.pcc_kw - modelled_kw, outcome.pcc_kw)
            )
            missed_kwh = weights @ np.abs((self._losses_kwh(outcome) - self._losses_kwh(before)).sum(axis=-1))
            exact = (
                missed_kw <= method.tolerance * max(size_kw, 1.0)
                and (missed_kwh <= method.tolerance * (self._full - self._empty)[:, 0]).all()
                and not self._overloaded(outcome, 1 + BROKEN_BY).any()
            )
            settled = number > 1 and abs(outcome.objective / before.objective - 1) <= method.tolerance
            if exact and (excess.max() <= BROKEN_BY or settled):
                return replace(outcome, rounds=number)
        # Rounds can wander among equally good answers. Then the report's test on the cost decides.
        return replace(outcome, rounds=method.max_rounds, converged=settled and not outcome.broken)

    def problem(self) -> Problem:
        """All scenarios, before the grid is linearised."""
        method, lanes, site, inf = self._method, self.lanes, self._site, np.inf
        shape = (self._steps, self._step_h, len(self._batteries), len(self._stations))
        problem = template(*shape, lanes.stations if method.control_chargers else (), method.weights)
        problem = problem.over_scenarios(self._scenarios.weights, shared=SHARED, averaged=AVERAGED)
        problem.set_bounds("plan", -site.grid.max_export_kw, site.grid.import_limit_kw)
        problem.set_bounds("kvar", -self._kva[:, None], self._kva[:, None])
        if not method.weights.peak:
            problem.set_bounds("worst", 0, 0)
            problem.set_bounds("peak")
        if not method.weights.smoothness:
            problem.set_bounds("plan_change", 0, 0)
            for name in ("plan_rises", "plan_falls"):
                problem.set_bounds(name)

        for name in ("charge", "discharge"):
            problem.set_bounds(name, 0, self._rated * method.control_batteries)
        back_kwh = RETURN_SHARE * self._rated * self._hours * method.control_batteries
        low, high = self._initial + back_kwh, self._initial - back_kwh
        problem.set_bounds("stored", np.minimum(self._empty, low), np.maximum(self._full, high))
        if method.weights.readiness and method.control_batteries and self._batteries:
            path_kwh = self.recentring_kwh().sum(axis=0)[checkpoints(self._steps, self._step_h)]
            problem.set_bounds("readiness", path_kwh, path_kwh)
        else:
            problem.set_bounds("readiness")
            for name in ("above", "below"):
                problem.set_bounds(name, 0, 0)

        if not method.control_chargers:
            problem.set_bounds("station_kw", *[self._by_station(self._at_once[0])] * 2)
            problem.set_bounds("plugs")
            return problem
        limits_kw = np.array([station.limit_kw for station in site.stations.values()])[:, None]
        least_kw, most_kw = self._by_station(lanes.least_kw), self._by_station(lanes.most_kw)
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

    def recentring_kwh(self) -> Real:
        """By battery and step: a straight path to the middle of the band, which then stays there."""
        gap_kwh = (self._empty + self._full) / 2 - self._initial
        reach_kwh = np.minimum(np.abs(gap_kwh) / self._method.recentre_h, self._rated / 2) * self._hours
        return np.asarray(self._initial + np.clip(gap_kwh, -reach_kwh, reach_kwh))

    def _first_guess(self) -> Outcome:
        """The batteries take each scenario's distance from the mean. Starting there often saves a round."""
        outcome = self.uncontrolled()
        if self._method.control_batteries:
            shares = self._rated[:, 0] / self._rated.sum()
            p_kw = (outcome.plan_kw - outcome.pcc_kw)[..., None] * shares
            outcome.p_kw[..., self._batteries] = p_kw.clip(-self._rated[:, 0], self._rated[:, 0])
        return outcome

    def _linearise(self, problem: Problem, at: Outcome) -> None:
        """Equation 7. The PCC's P is taken to follow P alone, or the plan would burn energy with Q."""
        count, converters = len(self._batteries), self._batteries + self._stations
        active = np.concatenate([problem.columns(name) for name in ("charge", "station_kw", "discharge")], 1)
        columns = np.concatenate([active, problem.columns("kvar")], axis=1).swapaxes(1, 2)
        p_kw = (at.p_kw - self._scenarios.p_kw)[..., converters]
        q_kvar = (at.q_kvar - self._scenarios.q_kvar)[..., converters]
        penalty = LIMIT_OVER_SHORTFALL * self._method.weights.shortfall * self._step_h

        def by_column(per_kw: Real, per_kvar: Real) -> Real:
            return np.concatenate([per_kw, -per_kw[..., :count], per_kvar], axis=-1)

        p_slopes, q_slopes = np.zeros((2, *p_kw.shape))
        pcc_kw, pcc_kvar = np.zeros((2, *at.pcc_kw.shape))
        for d in range(len(p_kw)):  # One scenario at a time, as the slopes of a large grid are large.
            state = self._grid.sensitivities(at.p_kw[d], at.q_kvar[d])
            pcc_kw[d], p_slopes[d] = state.at.pcc_p_kw, state.per_kw.pcc_p_kw[:, converters]
            pcc_kvar[d], q_slopes[d] = state.at.pcc_q_kvar, state.per_kvar.pcc_q_kvar[:, converters]
            excess = self._limits.excess(state.at)
            t, limit = np.nonzero(excess > -NEAR_LIMIT)
            if len(t):
                per_kw, per_kvar = (
                    self._limits.slopes(slopes)[t, limit][:, converters]
                    for slopes in (state.per_kw, state.per_kvar)
                )
                room = (per_kw * p_kw[d, t] + per_kvar * q_kvar[d, t]).sum(axis=1) - excess[t, limit]
                size = np.hypot(per_kw, per_kvar).max(axis=1, initial=0.0)  # Puts each row in kVA.
                keep = size > 1e-7
                rows = by_column(per_kw, per_kvar)[keep] / size[keep, None]
                problem.add_rows(columns[d, t[keep]], rows, room[keep] / size[keep], penalty=penalty)

        slopes = by_column(p_slopes, q_slopes)
        split = active.shape[1]
        problem.set_coefficients(
            problem.rows("active_power")[..., None], columns[..., :split], slopes[..., :split]
        )
        problem.set_coefficients(problem.rows("reactive_power")[..., None], columns[..., split:], q_slopes)
        problem.set_bounds("active_power", *[(p_slopes * p_kw).sum(axis=-1) - pcc_kw] * 2)
        problem.set_bounds("reactive_power", *[(q_slopes * q_kvar).sum(axis=-1) - pcc_kvar] * 2)
        given_kwh = self._initial * (np.arange(self._steps) == 0) - self._losses_kwh(at)
        problem.set_bounds("storage", given_kwh, given_kwh)

        scenario, t, which = np.nonzero(self._overloaded(at, 1 - NEAR_LIMIT))
        if len(t):
            own = np.eye(len(converters))[which]
            a, b = (side[:, None, None] * own for side in rating_polygon())
            sides = by_column(a, b)
            problem.add_rows(columns[scenario, t], sides, self._kva[which])

    def _overloaded(self, at: Outcome, share: float) -> Real:
        converters = self._batteries + self._stations
        kva = np.hypot(at.p_kw - self._scenarios.p_kw, at.q_kvar - self._scenarios.q_kvar)[..., converters]
        return np.asarray((kva > share * self._kva) & (self._kva > 0))

    def _losses_kwh(self, at: Outcome) -> Real:
        kva2 = (at.p_kw**2 + at.q_kvar**2)[..., self._batteries].swapaxes(1, 2)
        return np.asarray(self._method.loss_at_rated / self._rated * kva2 * self._step_h)

    def _outcome(self, solution: Solution) -> tuple[Outcome, Real]:
        """Also gives how far each limit, with its margin, is broken at worst."""
        p_kw, q_kvar = self._scenarios.p_kw.copy(), self._scenarios.q_kvar.copy()
        p_kw[..., self._batteries] += (solution["charge"] - solution["discharge"]).swapaxes(1, 2)
        p_kw[..., self._stations] += solution["station_kw"].swapaxes(1, 2)
        q_kvar[..., self._batteries + self._stations] += solution["kvar"].swapaxes(1, 2)
        flows = self._grid.solve(p_kw, q_kvar)
        true_excess = GridLimits(self._grid, self._site.grid).excess(flows).max(axis=(0, 1))
        names = zip(self._limits.names, true_excess, strict=True)
        steered = self._method.control_chargers and self.lanes.stations
        satisfaction, shortfall_kwh = self._service(solution["car_kwh"] if steered else self._at_once[1])
        outcome = Outcome(
            plan_kw=solution["plan"],
            pcc_kw=flows.pcc_p_kw,
            p_kw=p_kw,
            q_kvar=q_kvar,
            stored_kwh=solution["stored"],
            satisfaction=satisfaction,
            shortfall_kwh=shortfall_kwh,
            objective=max(solution.objective, 1e-9),
            broken=tuple(name for name, excess in names if excess > BROKEN_BY),
        )
        return outcome, self._limits.excess(flows).max(axis=(0, 1))

    def _by_station(self, values: Real) -> Real:
        return self.lanes.by_station(values, len(self._stations))

    def _service(self, received_kwh: Real) -> tuple[Real, Real]:
        """Each session's satisfaction, and each scenario's shortfall."""
        due_kwh = self.lanes.due_kwh
        due = due_kwh > 0
        lacking_kwh = ((due_kwh - received_kwh).clip(min=0) * due).sum(axis=(1, 2))
        return (received_kwh[due] / due_kwh[due]).clip(max=1), lacking_kwh + self.lanes.beyond_reach_kwh
