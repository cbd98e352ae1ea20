import asyncio
import os
import time
from datetime import UTC, datetime

import numpy as np
import psutil
import pytest

from chargetwin import Frequency, PlugReading, PmuReading, Setpoint, StationReading
from chargetwin.live import Access, Bus, on_bus
from tests.support.live import Running, await_control, write_live_site
from tests.support.programs import wait_for
from tests.support.servers import Nats, Postgres, live_table, query

pytestmark = pytest.mark.benchmark

FRAME_S = 0.02
BUSY_SITE = """
[control.droop]
busy = { plugin = "plugins.py:Busy" }
droop = { plugin = "plugins.py:Droop" }
"""
BUSY_PLUGINS = """
class Busy(Planner):
    def step(self, context):
        while True:
            pass


class Droop(Controller):
    wakes_on = (Frequency,)

    def step(self, context):
        reading = context.get(Frequency, "grid")
        yield Target("bess", 1000 * (reading.frequency_hz - 50) if reading else 1)
"""


def test_from_frequency_to_setpoint_beside_a_busy_planner(tmp_path):
    async def measure(bus):
        """Each sample is followed by one bare request, so both meet the same machine."""
        arrivals, latencies, bare = asyncio.Queue(), [], []
        await bus.subscribe("setpoint.*", lambda raw: arrivals.put_nowait((time.perf_counter(), raw.data)))
        ends = (
            Bus(Access((broker.url,), "bare", "bare"), "small", name).opened() for name in ("asker", "echo")
        )
        async with next(ends) as asker, next(ends) as echo:

            async def answer(raw):
                await raw.respond(raw.data)

            await echo.client.subscribe("chargetwin.bare", cb=answer)
            await echo.flush()
            for n in range(1, 3001):
                sent = time.perf_counter()
                bus.publish(Frequency(source="grid", time=datetime.now(UTC), frequency_hz=50 + n / 20_000))
                while True:
                    arrived, payload = await arrivals.get()
                    setpoint = Setpoint.model_validate_json(payload)
                    if setpoint.asset == "bess" and abs(setpoint.p_kw - n / 20) < 1e-6:
                        break
                latencies.append(arrived - sent)
                await asyncio.sleep(sent + FRAME_S / 2 - time.perf_counter())
                asked = time.perf_counter()
                await asker.client.request("chargetwin.bare", b"x" * 200, timeout=5)
                bare.append(time.perf_counter() - asked)
                await asyncio.sleep(sent + FRAME_S - time.perf_counter())
        return np.array(latencies), np.median(bare)

    broker = Nats(tmp_path / "nats")
    config = tmp_path / "nats" / "nats.conf"
    config.write_text(
        config.read_text().replace(
            "accounts {", "accounts { bare { users: [{user: bare, password: bare}] }\n"
        )
    )
    with broker:
        write_live_site(tmp_path, BUSY_SITE + live_table(broker), BUSY_PLUGINS)
        with Running(tmp_path, "--control", "droop"):
            await_control(tmp_path)
            latencies, bare = on_bus(broker.access("guard"), "small", measure)
    median, p99 = np.percentile(latencies, [50, 99])
    print(
        f"\nmedian {1e3 * median:.2f} ms, {median / bare:.1f} times "
        f"{1e3 * bare:.2f} ms; 99 % {1e3 * p99:.1f} ms"
    )
    assert median <= 8 * bare
    assert p99 <= FRAME_S


@pytest.mark.parametrize("times_aigle", [float(n) for n in os.environ.get("TIMES_AIGLE", "1 5").split()])
def test_the_aigle_load_is_stored_whole_in_flat_memory(tmp_path, times_aigle):
    """Aigle has 20 PMUs at 50 frames a second and 40 chargers at 1 Hz. Control runs, and hears all of it."""
    pmus, chargers, seconds = (
        round(20 * times_aigle),
        round(40 * times_aigle),
        int(os.environ.get("LOAD_S", 600)),
    )
    count = "SELECT count(*) FROM chargetwin.readings WHERE source ~ '^(pmu|charger)[0-9]+$'"
    memory = []

    async def feed(bus):
        start, began = time.monotonic(), datetime.now(UTC)
        for frame in range(50 * seconds):
            now = datetime.now(UTC)
            for n in range(pmus):
                phasors = {"v_angle_deg": frame % 360, "current_a": 100 + n, "current_angle_deg": 12.345}
                powers = {"p_kw": 1234.5678, "q_kvar": 123.45678, "frequency_hz": 50.0123}
                bus.publish(
                    PmuReading(source=f"pmu{n}", time=now, v_pu=1 + frame * 1e-7, **phasors, **powers)
                )
            for n in range(frame % 50, chargers, 50):
                plugs = {"a": PlugReading(session="1", arrival=began, p_kw=50, delivered_kwh=frame / 3600)}
                bus.publish(StationReading(source=f"charger{n}", time=now, p_kw=50, plugs=plugs))
            if frame % (5 * seconds) == 0:
                memory.append(sum(process.memory_info().rss for process in processes) / 2**20)
            await asyncio.sleep(max(start + (frame + 1) * FRAME_S - time.monotonic(), 0))
        return time.monotonic() - start - seconds

    with Nats(tmp_path / "nats") as broker, Postgres() as database:
        write_live_site(tmp_path, live_table(broker) + f'[store]\nurl = "{database.url}"')
        with Running(tmp_path, "--set", "guard.timeout_s=10") as run:
            await_control(tmp_path)
            processes = psutil.Process(run.process.pid).children(recursive=True)
            late_s = on_bus(broker.access("devices"), "small", feed)
            fed, sent = datetime.now(UTC), seconds * (50 * pmus + chargers)
            wait_for(
                lambda: query(database.url, "SELECT FROM chargetwin.status WHERE time > %s", fed),
                "the store",
                600,
            )
            behind_s, counts = (datetime.now(UTC) - fed).total_seconds(), run.status("control")["counts"]
            [(stored,)] = query(database.url, count)
            cpu = sum(sum(process.cpu_times()[:2]) for process in processes) / seconds
            terms = len(run.logged("term"))
    print(
        f"\n{sent / seconds:,.0f} messages a second: {stored:,} of {sent:,} stored, {behind_s:.1f} s behind, "
        f"{memory[3]:.0f} to {memory[-1]:.0f} MB, {cpu:.2f} cores, sender {late_s:.1f} s late, {counts}"
    )
    assert stored == sent
    assert (terms, counts.get("dropped", 0)) == (1, 0)
    assert late_s + behind_s < 0.02 * seconds + 3
    assert memory[-1] <= 1.1 * memory[3]
