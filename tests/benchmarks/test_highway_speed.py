import subprocess
import sys
import time
from dataclasses import replace

import pytest

from chargetwin_plugins.planners.economic_mpc import plugin
from chargetwin_plugins.planners.economic_mpc.optimise import decide
from chargetwin_twins import replay
from tests.benchmarks.test_services_speed import MEASURE
from tests.support.plain_highway import PAPER, plain_problem

pytestmark = pytest.mark.benchmark


def cpu_s(call, *arguments, **options):
    start = time.process_time()
    call(*arguments, **options)
    return time.process_time() - start


def test_the_planner_is_ten_times_faster_than_the_plain_model(tmp_path, monkeypatch):
    days = []
    monkeypatch.setattr(plugin, "decide", lambda day, terms: days.append(day) or decide(day, terms))
    replay("highway", settings={"twin.step_s": 60}, out=tmp_path / "run").check()
    # The plain model has no slack, so both start from the middle of the band, with nothing sold yet.
    days = [replace(day, below_kwh=600.0, above_kwh=600.0, firm_kw=0 * day.firm_kw) for day in days[4::9]]
    ours_s = sum(cpu_s(decide, day, PAPER) for day in days) / len(days)
    plain_s = sum(cpu_s(plain_problem(day, PAPER).solve, gap=PAPER.gap) for day in days) / len(days)
    print(f"\n{1000 * ours_s:.0f} ms a plan, against {1000 * plain_s:.0f} ms: {plain_s / ours_s:.0f} times")
    assert plain_s >= 10 * ours_s


def test_a_day_costs_no_more_than_ten_of_epfl(tmp_path):
    runs = [("highway", "empc-fcr", "1", "1"), ("epfl", "follower", "1", "1")]
    (highway_s, highway_mb), (epfl_s, _) = (
        map(float, subprocess.check_output([sys.executable, "-c", MEASURE, *run, tmp_path / run[0]]).split())
        for run in runs
    )
    print(f"\nhighway {highway_s:.0f} s, {highway_mb:.0f} MB; epfl {epfl_s:.1f} s: {highway_s / epfl_s:.1f}x")
    assert highway_s <= 10 * epfl_s
    assert highway_mb < 1000
