"""A site's two key-value buckets: the lease, and what a restart resumes from."""

import asyncio
import hashlib
import secrets
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress

from nats.js import api
from nats.js.errors import BucketNotFoundError, KeyWrongLastSequenceError, NotFoundError
from nats.js.kv import KeyValue

from ..messages import Message
from .bus import BROKER_ERRORS, Bus
from .journal import stream_name
from .wire import LARGEST_MESSAGE_BYTES, encode, token

HOLDER = "holder"
RENEWALS_PER_LEASE = 5
TRUSTED_SHARE = 0.9
"""The holder stops this far into the lease, before the broker could give it to another."""


async def _bucket(bus: Bus, suffix: str, replicas: int, ttl_s: float | None = None) -> KeyValue:
    name = f"{stream_name(bus.site)}_{suffix}"
    try:
        return await bus.jetstream.key_value(name)
    except BucketNotFoundError:
        config = api.KeyValueConfig(name, ttl=ttl_s, replicas=replicas, direct=False)
        return await bus.jetstream.create_key_value(config)


class Lease:
    """The right to command a site. It ends unless it is renewed."""

    def __init__(self, bus: Bus, bucket: KeyValue, ttl_s: float) -> None:
        self._bus, self._bucket, self.ttl_s = bus, bucket, ttl_s
        self._mark = secrets.token_hex(8).encode()
        self.revision = 0
        """It rises with every write, so a later holder's first is above all before it."""
        self._trusted_until = 0.0

    @classmethod
    async def open(cls, bus: Bus, ttl_s: float, replicas: int) -> "Lease":
        """While another holds the lease, its time to live is left as that one knows it."""
        bucket = await _bucket(bus, "lease", replicas, ttl_s)
        info = (await bucket.status()).stream_info
        if info.config.max_age != ttl_s and not info.state.messages:
            info.config.max_age, info.config.duplicate_window = ttl_s, min(ttl_s, 120)
            info = await bus.jetstream.update_stream(info.config)
        return cls(bus, bucket, info.config.max_age or ttl_s)

    @property
    def held(self) -> bool:
        return time.monotonic() < self._trusted_until

    async def take(self) -> bool:
        """False while another holds it."""
        try:
            await self._write(0)
        except KeyWrongLastSequenceError:
            return False
        return True

    async def keep(self) -> None:
        """Renew it, and return once it is lost."""
        while self.held:
            await asyncio.sleep(self.ttl_s / RENEWALS_PER_LEASE)
            with suppress(*BROKER_ERRORS):
                async with asyncio.timeout(max(self._trusted_until - time.monotonic(), 0)):
                    await self._renew()

    async def release(self) -> None:
        was_held, self._trusted_until = self.held, 0.0
        if was_held:
            with suppress(*BROKER_ERRORS):
                if (entry := await self._bucket.get(HOLDER)).value == self._mark and entry.revision:
                    name = f"KV_{stream_name(self._bus.site)}_lease"
                    await self._bus.jetstream.purge_stream(name, seq=entry.revision + 1)

    async def _renew(self) -> None:
        try:
            await self._write(self.revision)
        except KeyWrongLastSequenceError:  # Taken by another, or the answer to our last write was lost.
            try:
                entry = await self._bucket.get(HOLDER)
            except NotFoundError:
                entry = None
            if entry is not None and entry.value == self._mark and entry.revision:
                await self._write(entry.revision)
            else:
                self._trusted_until = 0.0

    async def _write(self, expected: int) -> None:
        asked = time.monotonic()
        self.revision = await self._bucket.update(HOLDER, self._mark, last=expected)
        self._trusted_until = asked + TRUSTED_SHARE * self.ttl_s


class Keepsakes:
    """Plans, standing requests, orders and plugins' state, kept where the next holder finds them."""

    def __init__(self, bus: Bus, bucket: KeyValue) -> None:
        self._bus, self._bucket = bus, bucket
        self._name = f"{stream_name(bus.site)}_state"
        self._saved: dict[str, object] = {}
        self._saving = asyncio.Lock()

    @classmethod
    async def open(cls, bus: Bus, replicas: int) -> "Keepsakes":
        return cls(bus, await _bucket(bus, "state", replicas))

    async def load(self) -> list[tuple[str, bytes]]:
        """The kind and the payload of each message."""
        info = await self._bus.jetstream.stream_info(f"KV_{self._name}", subjects_filter=">")
        found = []
        for subject in info.state.subjects or {}:
            key = subject.rpartition(".")[2]
            kind, _, payload = zlib.decompress((await self._bucket.get(key)).value or b"").partition(b" ")
            found.append((kind.decode(), payload))
            self._saved[key] = None
        return found

    async def save(self, messages: Mapping[str, Message]) -> None:
        """Make the bucket hold just these, written in the order given. Their names are any text."""
        wanted = {hashlib.sha256(name.encode()).hexdigest()[:32]: m for name, m in messages.items()}
        async with self._saving:
            for key, message in wanted.items():
                if self._saved.get(key) is not message:
                    packed = zlib.compress(f"{token(message.kind)} ".encode() + encode(message), 1)
                    if len(packed) > LARGEST_MESSAGE_BYTES:
                        self._bus.count(
                            "too large to survive a restart", f"{message.kind} of {message.source}"
                        )
                    else:
                        await self._bucket.put(key, packed)
                    self._saved[key] = message
            for key in self._saved.keys() - wanted.keys():
                await self._bus.jetstream.purge_stream(f"KV_{self._name}", subject=f"$KV.{self._name}.{key}")
                del self._saved[key]
