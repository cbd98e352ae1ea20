"""All times are CPU time, and include building the model."""

import json
import subprocess
import sys
import time

import pytest

from chargetwin_twins import replay
from tests.support.plain_dispatch import case, plain_model, solve_with_highs

pytestmark = pytest.mark.benchmark

OURS = """
import json, sys, time
from threadpoolctl import threadpool_limits
from chargetwin.grid import build_grid
from chargetwin_plugins.planners.day_ahead.day import DayAhead
from chargetwin_plugins.planners.day_ahead.optimise import optimise
from chargetwin.solver import Problem
from tests.support.memory import peak_mb
from tests.support.plain_dispatch import case
threadpool_limits(1)
site, scenarios, method = case(clusters=int(sys.argv[1]) // 4, step_s=300)
start = time.process_time()
outcome = optimise(DayAhead(site, build_grid(site), scenarios, {"bess": 0.5}, method))
seconds = time.process_time() - start
print(json.dumps([outcome.pcc_kw.shape, seconds, outcome.objective, peak_mb()]))
"""


def ours(scenarios, root):
    shape, *figures = json.loads(
        subprocess.check_output([sys.executable, "-c", OURS, str(scenarios)], cwd=root)
    )
    assert shape == [scenarios, 288]
    return figures


def test_80_scenarios_solve_10_times_faster_than_highs_from_pyomo(pytestconfig):
    seconds, objective, peak_mb = ours(80, pytestconfig.rootpath)
    problem = case(clusters=20, step_s=300)
    start = time.process_time()
    # With its defaults HiGHS takes far longer than this, so the optimum comes from its interior-point method.
    finished = solve_with_highs(plain_model(*problem), time_limit=30 * seconds)
    highs_s = time.process_time() - start
    print(f"\n{seconds:.1f} s and {peak_mb:.0f} MB, against {'' if finished else 'over '}{highs_s:.0f} s")
    reference = finished or solve_with_highs(plain_model(*problem), solver="ipm", run_crossover="off")
    print(f"optimum {objective:.3f} against {reference:.3f}")
    assert objective == pytest.approx(reference, rel=1e-3)
    assert peak_mb < 2000
    assert highs_s >= 10 * seconds


def test_ten_times_the_scenarios_cost_at_most_15_times_the_time(pytestconfig):
    few, many = (ours(scenarios, pytestconfig.rootpath)[0] for scenarios in (16, 160))
    print(f"\n16 scenarios {few:.2f} s, 160 scenarios {many:.2f} s: {many / few:.1f} times")
    assert many <= 15 * few


def test_a_day_of_mpc_takes_at_most_6_days_of_follower(tmp_path):
    replay("epfl", control="follower", days=1, settings={"twin.step_s": 300}, out=tmp_path / "imports")
    seconds = {}
    for control in ("follower", "mpc"):
        start = time.process_time()
        replay("epfl", control=control, days=1, out=tmp_path / control).check()
        seconds[control] = time.process_time() - start
    ratio = seconds["mpc"] / seconds["follower"]
    print(f"\nfollower {seconds['follower']:.1f} s, mpc {seconds['mpc']:.1f} s: {ratio:.1f} times")
    assert ratio <= 6
