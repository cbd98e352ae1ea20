"""A whole session with `ocpp-rpc`, an independent implementation with its own schemas."""

import asyncio
import json

import pytest

from chargetwin import StationReading
from tests.support.chargers import PASSWORD, central_system, dial
from tests.support.event_loop import in_event_loop
from tests.support.programs import NODE_FOLDER, free_port, node


@pytest.mark.parametrize(("unit", "limit"), [("W", 60000), ("A", 86.9)])  # 60 kW / (3 x 230 V) = 86.96 A
@pytest.mark.parametrize("protocol", ["ocpp1.6", "ocpp2.0.1"])
@in_event_loop
async def test_a_strict_peer_charges_and_is_limited(protocol, unit, limit):
    port, program, events = free_port(), node("ocpp-rpc"), []
    async with central_system(port, {"unit": unit}, authorize=["ABC123"]) as run:
        await (await dial(port)).close()
        arguments = (NODE_FOLDER / "ocpp_charger.js", f"ws://127.0.0.1:{port}/ocpp", protocol, PASSWORD)
        pipe = asyncio.subprocess.PIPE
        peer = await asyncio.create_subprocess_exec(program, *arguments, stdin=pipe, stdout=pipe)

        async def collect():
            async for line in peer.stdout:
                events.append(json.loads(line))

        def said(method, part):
            return [event[part] for event in events if event.get("method") == method and part in event]

        collecting = asyncio.create_task(collect())
        try:
            await run.until(lambda: len(said("TriggerMessage", "params")) >= 4, "the set-up")
            peer.stdin.write(b"\n")
            await run.until(lambda: said("DataTransfer", "result"), "the session to begin")
            car = run.link.latest(StationReading).plugs["a"]
            assert (car.p_kw, car.delivered_kwh, car.soc) == pytest.approx((48.2, 12.5, 0.55))
            assert (car.wanted_kwh, car.capacity_kwh) == ((None, None) if protocol == "ocpp1.6" else (30, 64))
            await run.health("ok")
            await run.command("evcs", 60)
            assert run.link.health.state == "ok"
            await run.until(lambda: f'"limit": {limit}}}' in json.dumps(events), "the limit")
            await run.until(lambda: said("GetCompositeSchedule", "params"), "the read-back")
            peer.stdin.write(b"\n")
            await run.until(lambda: not run.link.latest(StationReading).plugs, "the session to end")
            peer.stdin.close()
            assert await peer.wait() == 0
            await collecting
        finally:
            if peer.returncode is None:
                peer.kill()
                await peer.wait()
    assert [event for event in events if "invalid" in event] == []
    verdicts = [next(iter(result.values()))["status"] for result in said("Authorize", "result")]
    assert verdicts == ["Invalid", "Accepted"]
    assert run.link.notices == ""
