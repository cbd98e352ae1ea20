"""`chargetwin probe`, run as a user runs it."""

import asyncio
import json

import pytest

from chargetwin import InputError
from chargetwin.testing import rehearse
from chargetwin_adapters import probe_device
from chargetwin_adapters.modbus.adapter import ModbusAdapter
from chargetwin_adapters.modbus.sunspec_image import sunspec_image
from chargetwin_adapters.pmu.adapter import PmuAdapter
from tests.support.captures import payloads
from tests.support.chargers import scripted_charger
from tests.support.event_loop import in_event_loop
from tests.support.modbus_servers import scripted_device
from tests.support.programs import chargetwin, free_port


async def probed(url, count):
    done = await asyncio.to_thread(chargetwin, "probe", url, "--count", count, "--json", "--timeout", 60)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()], done.stderr


@in_event_loop
async def test_a_real_pmu_played_back(data):
    recorded = b"".join(p for p in payloads(data / "pmu" / "C37.118_1PMU_TCP.pcap") if p[1] >> 4 != 4)
    writers = []
    async with await asyncio.start_server(
        lambda _, w: writers.append(w) or w.write(recorded), "127.0.0.1", 0
    ) as server:
        records, told = await probed(f"c37118://127.0.0.1:{server.sockets[0].getsockname()[1]}?id=241", 3)
        writers[0].close()
    assert "50 frames a second" in told
    first = records[0]  # As tshark shows the first data frame.
    assert (len(records), first["source"], first["frequency_hz"]) == (3, "Blue PMU", 50)
    assert first["time"] == "2008-08-01T16:05:30.120000Z"
    assert first["phasors"]["V1LPM"] == pytest.approx(
        {"voltage_v": 100044.349, "angle_deg": -89.929}, abs=1e-3
    )


@in_event_loop
async def test_the_function_gives_a_frame_over_udp():
    async with rehearse(
        PmuAdapter, {"host": "127.0.0.1", "transport": "udp", "measures": {"building": {}}}
    ) as run:
        frame = await asyncio.to_thread(
            probe_device, f"c37118://127.0.0.1:{run.adapter.config.port}?transport=udp", 4
        )
    assert frame["p_kw"].tolist() == pytest.approx([37.5] * 4)


@in_event_loop
async def test_sunspec_is_only_read():
    async with rehearse(ModbusAdapter, {"host": "127.0.0.1", "source": "bess"}) as run:
        run.rig.command("bess", -80)
        (record,), told = await probed(f"sunspec://127.0.0.1:{run.adapter.config.port}?unit=1", 1)
    assert (record["kind"], record["p_kw"], record["soc"]) == ("battery-reading", -80, 0.625)
    assert "models 1, 701, 702, 704, 713" in told
    assert "rated_kw 200" in told
    async with scripted_device(sunspec_image(run.rig.site, "bess", -1)[1] | {40080: 7}) as device:
        (record,), _ = await probed(f"sunspec://127.0.0.1:{device.address['port']}", 1)
    assert (record["p_kw"], device.writes) == (pytest.approx(-0.07), [])


@in_event_loop
async def test_ocpp_listens_and_sends_no_call():
    probing = asyncio.create_task(probed(f"ocpp://127.0.0.1:{(port := free_port())}", 2))
    async with scripted_charger(port, "any name") as charger:
        await charger.boot()
        transaction = await charger.start(2, 500)
        for register_wh in ("1500", "2500"):
            await charger.meter(transaction, {"value": register_wh}, connector=2)
        records, told = await probing
    assert [(r["source"], r["p_kw"], r["plugs"]["2"]["delivered_kwh"]) for r in records] == [
        ("any name", 7, 1),
        ("any name", 7, 2),
    ]
    assert "booted: 'v m'" in told
    assert charger.heard == []


def test_a_device_that_is_not_there_is_exit_1():
    done = chargetwin("probe", f"c37118://127.0.0.1:{free_port()}")
    assert (done.returncode, done.stdout) == (1, "")
    assert "connection refused" in done.stderr


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("127.0.0.1:502", "names no host"),
        ("sunspek://127.0.0.1", "Did you mean sunspec?"),
        ("sunspec://127.0.0.1?units=1", "Did you mean unit?"),
        ("sunspec://127.0.0.1?unit=300", "unit is 300"),
        ("c37118://127.0.0.1:99999", "not a URL"),
        ("c37118://127.0.0.1?id=x", "id is 'x'"),
    ],
)
def test_a_wrong_url_is_named(url, complaint):
    with pytest.raises(InputError, match=complaint):
        probe_device(url)
