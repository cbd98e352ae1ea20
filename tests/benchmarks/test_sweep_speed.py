import time

import pytest

from chargetwin_twins import sweep

pytestmark = pytest.mark.benchmark


def test_two_workers_sweep_nearly_twice_as_fast(tmp_path):
    sweep("epfl", {"seed": [0]}, control="follower", settings={"twin.step_s": 300}, out=tmp_path / "warm")
    seconds = []
    for workers in (1, 2):
        start = time.perf_counter()
        sweep(
            "epfl",
            {"seed": range(4)},
            control="follower",
            days=1,
            workers=workers,
            out=tmp_path / str(workers),
        )
        seconds.append(time.perf_counter() - start)
    print(f"\none worker {seconds[0]:.0f} s, two {seconds[1]:.0f} s: {seconds[0] / seconds[1]:.2f} times")
    assert seconds[0] >= 1.7 * seconds[1]
