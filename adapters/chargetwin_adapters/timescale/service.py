"""The store's part. It reads the journal at its own pace, so control never waits for the database."""

import asyncio
import logging
import time
from contextlib import aclosing, suppress
from typing import Any

import psycopg

from chargetwin import InputError
from chargetwin.live import BROKER_ERRORS, Bus, Part, find_journal, follow
from chargetwin.runtime import LoadedSite

from .schema import expire, prepare
from .settings import StoreSettings, first_line
from .writer import Overtaken, Writer

log = logging.getLogger("chargetwin")

RETRY_S = 1.0
EXPIRY_PERIOD_S = 3600.0
LAST_CALL_S = 10.0
"""How long a stopping site waits for the store to catch up. What is left is stored by the next run."""
NICENESS = 5


def store_part(site: LoadedSite) -> Part:
    return Part(
        "store", "reader", Store(StoreSettings.of(site, "password", "reader")).serve, niceness=NICENESS
    )


class Store:
    def __init__(self, settings: StoreSettings) -> None:
        self._settings = settings
        self._trouble = "it has not connected yet"
        self._stored_seq = 0

    async def serve(self, bus: Bus) -> None:
        bus.describe = self._describe
        storing = asyncio.create_task(self._keep_storing(bus))
        try:
            await asyncio.shield(storing)
        finally:
            with suppress(*BROKER_ERRORS):
                async with asyncio.timeout(LAST_CALL_S):
                    journal = await find_journal(bus)
                    while journal and not self._trouble and self._stored_seq < journal.last_seq:
                        await asyncio.sleep(0.05)
            storing.cancel()

    def _describe(self) -> dict[str, Any]:
        return {"state": "waiting", "detail": self._trouble} if self._trouble else {}

    async def _keep_storing(self, bus: Bus) -> None:
        while True:
            try:
                with await asyncio.to_thread(self._settings.connect) as connection:
                    engine = await asyncio.to_thread(prepare, connection, self._settings)
                    while True:
                        with suppress(*BROKER_ERRORS):
                            await self._store(bus, connection, engine)
                        await asyncio.sleep(RETRY_S / 4)
            except (psycopg.Error, Overtaken, InputError) as error:
                if self._trouble != first_line(error):
                    log.error(
                        "the store cannot write, and the journal holds its messages: %s", first_line(error)
                    )
                self._trouble = first_line(error)
            await asyncio.sleep(RETRY_S)

    async def _store(self, bus: Bus, connection: Any, engine: str) -> None:
        if (journal := await find_journal(bus)) is None:
            return
        writer = await asyncio.to_thread(Writer, connection, bus.site, journal.created)
        if self._trouble:
            log.info("storing from entry %d, on %s tables", writer.seq + 1, engine)
        self._trouble, expiry = "", 0.0
        async with aclosing(follow(bus, writer.seq)) as batches:
            async for batch in batches:
                await asyncio.to_thread(writer.write, batch)
                self._stored_seq = writer.seq
                if engine == "plain" and time.monotonic() > expiry:
                    await asyncio.to_thread(expire, connection, bus.site, self._settings)
                    expiry = time.monotonic() + EXPIRY_PERIOD_S
                if len(batch) < 500:  # Larger batches cost the database less.
                    await asyncio.sleep(0.25)
