import subprocess
import sys

import pytest

pytestmark = pytest.mark.benchmark

MEASURE = """
import sys, time
from chargetwin_twins import replay
from tests.support.memory import peak_mb
site, control, step_s, days, out = sys.argv[1:]
start = time.process_time()
replay(site, control=control, days=int(days), settings={"twin.step_s": int(step_s)}, out=out).check()
print(time.process_time() - start, peak_mb())
"""


def test_five_months_of_aigle_cost_no_more_than_25_days_of_epfl(tmp_path):
    runs = [("aigle", "multiservice", "10", "151"), ("epfl", "follower", "1", "25")]
    (aigle_s, aigle_mb), (epfl_s, _) = (
        map(float, subprocess.check_output([sys.executable, "-c", MEASURE, *run, tmp_path / run[0]]).split())
        for run in runs
    )
    print(f"\naigle {aigle_s:.0f} s in {aigle_mb:.0f} MB, epfl {epfl_s:.0f} s: {aigle_s / epfl_s:.2f} times")
    assert aigle_s <= epfl_s
    assert aigle_mb < 1000
