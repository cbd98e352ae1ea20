"""Configuration frames 1, 2 and 3, which say how to read data frames (C37.118.2-2011, 6.4)."""

import struct
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

from .frames import Kind

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
"""The bits of FORMAT."""

POSITIVE_SEQUENCE, PHASE_A, PHASE_B, PHASE_C = 1, 4, 5, 6
"""The codes by which CFG-3 says what a phasor is."""

NAME_BYTES = 16
BITS_PER_WORD = 16
UNIT_STEP = 1e-5
"""CFG-1 and CFG-2 give an integer phasor's scale in these volts or amperes."""
LOW_24_BITS = 0xFFFFFF
CFG3_PLACE = struct.Struct(">fffcii")
"""Latitude, longitude, height, service class, window and group delay."""


@dataclass(frozen=True)
class Channel:
    """One phasor."""

    name: str
    is_current: bool
    scale: float = 1.0
    angle_offset_rad: float = 0.0
    component: int | None = None


@dataclass(frozen=True)
class Unit:
    """One PMU of a stream."""

    name: str
    id: int
    format: int
    phasors: tuple[Channel, ...]
    analogs: tuple[str, ...] = ()
    digital_words: int = 0
    nominal_hz: float = 50.0
    changes: int = 0


@dataclass(frozen=True)
class Configuration:
    time_base: int
    units: tuple[Unit, ...]
    rate: int
    """Frames a second, or if negative, seconds a frame."""

    @property
    def frames_per_s(self) -> float:
        return self.rate if self.rate > 0 else 1 / max(1, -self.rate)


class _Cursor:
    def __init__(self, body: bytes, counted_names: bool) -> None:
        self._body, self._counted_names, self.at = body, counted_names, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f">{layout}", self._body, self.at)
        self.at += struct.calcsize(f">{layout}")
        return values

    def name(self) -> str:
        size = self.take("B")[0] if self._counted_names else NAME_BYTES
        raw: bytes = self.take(f"{size}s")[0]
        return raw.decode(errors="replace").strip("\0 ")


def parse_configuration(kind: Kind, body: bytes) -> Configuration:
    """`body` lacks the header, the checksum and CFG-3's continuation index. Raises `ValueError`."""
    cursor = _Cursor(body, counted_names=kind == Kind.CFG3)
    try:
        time_base, count = cursor.take("IH")
        units = tuple(_parse_unit(cursor, kind == Kind.CFG3) for _ in range(count))
        (rate,) = cursor.take("h")
    except struct.error:
        raise ValueError("it is shorter than its counts imply") from None
    if cursor.at != len(body) or not units or not time_base & LOW_24_BITS:
        raise ValueError("it has bytes left over, no PMU or no time base")
    return Configuration(time_base & LOW_24_BITS, units, rate)


def _parse_unit(cursor: _Cursor, third: bool) -> Unit:
    name = cursor.name()
    unit_id, form, phasors, analogs, words = cursor.take("H16xHHHH" if third else "HHHHH")
    names = [cursor.name() for _ in range(phasors + analogs + BITS_PER_WORD * words)]
    channels = []
    for channel in names[:phasors]:
        if third:
            what, scale, offset = cursor.take("2xBxff")
            if not isfinite(scale + offset):
                raise ValueError("a scale is not a number")
            channels.append(Channel(channel, bool(what & 8), scale, offset, what & 7))
        else:
            (word,) = cursor.take("I")
            scale = 1.0 if form & FLOAT_PHASORS else (word & LOW_24_BITS) * UNIT_STEP
            channels.append(Channel(channel, bool(word >> 24), scale))
    cursor.take(f"{(8 if third else 4) * analogs + 4 * words + (CFG3_PLACE.size if third else 0)}x")
    nominal, changes = cursor.take("HH")
    analog_names = tuple(names[phasors : phasors + analogs])
    return Unit(name, unit_id, form, tuple(channels), analog_names, words, 50 if nominal & 1 else 60, changes)


def configuration_body(kind: Kind, configuration: Configuration) -> bytes:
    """The inverse of `parse_configuration`."""
    units = b"".join(_unit_bytes(unit, kind == Kind.CFG3) for unit in configuration.units)
    head = struct.pack(">IH", configuration.time_base, len(configuration.units))
    return head + units + struct.pack(">h", configuration.rate)


def _unit_bytes(unit: Unit, third: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[: 255 if third else NAME_BYTES]
        return bytes([len(raw)]) + raw if third else raw.ljust(NAME_BYTES)

    counts = (unit.id, unit.format, len(unit.phasors), len(unit.analogs), unit.digital_words)
    parts = [name(unit.name), struct.pack(">H16xHHHH" if third else ">HHHHH", *counts)]
    bits = [f"bit {n}" for n in range(BITS_PER_WORD * unit.digital_words)]
    parts += map(name, [*(channel.name for channel in unit.phasors), *unit.analogs, *bits])
    for channel in unit.phasors:
        if third:
            what = channel.is_current << 3 | (channel.component or 0)
            parts.append(struct.pack(">2xBxff", what, channel.scale, channel.angle_offset_rad))
        else:
            parts.append(struct.pack(">I", channel.is_current << 24 | round(channel.scale / UNIT_STEP)))
    parts += [struct.pack(">ff", 1, 0) if third else struct.pack(">I", 1)] * len(unit.analogs)
    parts += [struct.pack(">HH", 0, 0xFFFF)] * unit.digital_words
    if third:
        parts.append(CFG3_PLACE.pack(inf, inf, inf, b"P", 0, 0))
    return b"".join([*parts, struct.pack(">HH", unit.nominal_hz == 50, unit.changes)])
