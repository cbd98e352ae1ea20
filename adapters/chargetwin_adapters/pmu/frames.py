"""What all C37.118 frames share: a header, a checksum, and commands (C37.118.2-2011, 6.2 and 6.6)."""

import struct
from binascii import crc_hqx
from enum import IntEnum

SYNC = 0xAA
HEADER = struct.Struct(">BBHHII")
"""Sync, type and version, size, the stream's id, seconds, and time quality with the fraction."""
CHECKSUM_BYTES = 2
SMALLEST_FRAME = HEADER.size + CHECKSUM_BYTES
VERSION_2005, VERSION_2011 = 1, 2


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


CONFIGURATION_FRAMES = {
    1: (Command.SEND_CFG1, Kind.CFG1),
    2: (Command.SEND_CFG2, Kind.CFG2),
    3: (Command.SEND_CFG3, Kind.CFG3),
}


def checksum(content: bytes) -> int:
    """CRC-CCITT. Over a whole frame, its own checksum included, it is 0."""
    return crc_hqx(content, 0xFFFF)


def build_frame(kind: Kind, stream_id: int, body: bytes, seconds: int, fraction: int = 0) -> bytes:
    """Every frame but CFG-3 is the same in both editions, and is marked 2005 so that old devices take it."""
    version = VERSION_2011 if kind == Kind.CFG3 else VERSION_2005
    size = SMALLEST_FRAME + len(body)
    content = HEADER.pack(SYNC, kind << 4 | version, size, stream_id, seconds, fraction) + body
    return content + checksum(content).to_bytes(CHECKSUM_BYTES)


def command_frame(command: Command, stream_id: int, seconds: int) -> bytes:
    return build_frame(Kind.COMMAND, stream_id, command.to_bytes(2), seconds)
