"""Many OCPP 1.6 chargers that report every second: python -m tests.support.charger_fleet PORT COUNT SECONDS.

It prints how late each report was answered, counted from when it was due.
"""

import asyncio
import json
import sys
import time

from tests.support.chargers import scripted_charger

START_UP_S = 8


async def report(port, number, count, seconds, begins):
    def composite(_):
        schedule = charger.profiles()[-1][1]["chargingSchedule"]
        return {"status": "Accepted", "chargingSchedule": schedule}

    async with scripted_charger(port, f"cp{number}", GetCompositeSchedule=composite) as charger:
        await charger.boot([1])
        transaction, late_s = await charger.start(), []
        for second in range(seconds):
            due = begins + second + number / count
            await asyncio.sleep(due - time.monotonic())
            await charger.meter(
                transaction, {"value": str(2 * second + 2)}, {"measurand": "SoC", "value": "50"}
            )
            late_s.append(time.monotonic() - due)
            del charger.heard[:-8], charger.frames[:]
        return late_s


async def main(port, count, seconds):
    begins = time.monotonic() + START_UP_S
    print(json.dumps(await asyncio.gather(*(report(port, n, count, seconds, begins) for n in range(count)))))


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
