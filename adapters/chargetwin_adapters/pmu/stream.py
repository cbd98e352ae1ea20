"""From bytes, split anywhere, to data frames. What cannot be read is counted and skipped."""

from collections import Counter

from .configuration import Configuration, parse_configuration
from .data import CONFIGURATION_CHANGED, DataFrame, Layout
from .frames import CHECKSUM_BYTES, HEADER, SMALLEST_FRAME, SYNC, VERSION_2005, VERSION_2011, Kind, checksum

FIRST_FRAGMENT, LAST_FRAGMENT = 1, 0xFFFF
MAX_CONFIGURATION_BYTES = 1 << 20
MAX_BAD_CHECKSUMS = 64
"""In one piece of input. Each costs a pass over up to 64 KiB, so after these the rest is dropped."""

_TYPE_BYTES = frozenset(kind << 4 | version for kind in Kind for version in (VERSION_2005, VERSION_2011))


class Stream:
    """The frames of one stream id.

    A header is believed only if it has that id and, for data, the configured size. So a damaged
    length costs one frame, and not the 64 KiB that it may claim.
    """

    def __init__(self, stream_id: int, configured_by: tuple[Kind, ...] = (Kind.CFG2, Kind.CFG3)) -> None:
        self.errors: Counter[str] = Counter()
        self.wants_configuration = True
        """There is none yet, or the stream shows signs of a new one."""
        self._id, self._configured_by = stream_id, configured_by
        self._layout: Layout | None = None
        self._unread = b""
        self._lost = self._in_doubt = False
        self._flagged: bool | None = None
        self._fragments = bytearray()
        self._next_fragment = 0

    @property
    def configuration(self) -> Configuration | None:
        return self._layout.configuration if self._layout else None

    def feed(self, piece: bytes) -> list[DataFrame]:
        buffer, at, bad_checksums = self._unread + piece, 0, 0
        frames: list[DataFrame] = []
        while len(buffer) - at >= SMALLEST_FRAME:
            sync, type_byte, size, stream_id, _, _ = HEADER.unpack_from(buffer, at)
            kind, layout = type_byte >> 4, self._layout
            if sync != SYNC or type_byte not in _TYPE_BYTES or size < SMALLEST_FRAME:
                fault = "not a frame"
            elif stream_id != self._id:
                fault = "another stream's id"
            elif kind == Kind.DATA and (layout is None or size != layout.frame_size):
                fault, self.wants_configuration = "data that fits no configuration", True
            elif len(buffer) - at < size:
                break
            elif checksum(frame := buffer[at : at + size]):
                fault, bad_checksums = "bad checksum", bad_checksums + 1
            else:
                at, self._lost = at + size, False
                if kind == Kind.DATA and layout:
                    if self._believes(decoded := layout.decode(frame)):
                        frames.append(decoded)
                elif kind in self._configured_by:
                    self._configure(Kind(kind), frame[HEADER.size : -CHECKSUM_BYTES])
                continue
            if not self._lost or fault != "not a frame":  # The rest of a bad frame is not a second error.
                self.errors[fault] += 1
            self._lost = True
            at = buffer.find(SYNC, at + 1)
            if at < 0 or bad_checksums >= MAX_BAD_CHECKSUMS:
                at = len(buffer)
        self._unread = buffer[at:]
        return frames

    def end_datagram(self) -> None:
        """A frame never goes on in the next datagram."""
        if self._unread and not self._lost:
            self.errors["cut short"] += 1
        self._unread, self._lost = b"", False

    def _believes(self, frame: DataFrame) -> bool:
        """The 2005 edition raises a flag after a change, and that of 2011 lowers it at the change.

        So from either edge until the configuration has been read again, the scales may be wrong.
        """
        flagged = any(block.status & CONFIGURATION_CHANGED for block in frame.blocks)
        self._in_doubt = self._in_doubt or self._flagged not in (None, flagged)
        self._flagged = flagged
        self.wants_configuration = self.wants_configuration or self._in_doubt
        return not self._in_doubt

    def _configure(self, kind: Kind, body: bytes) -> None:
        try:
            whole = self._join(body) if kind == Kind.CFG3 else body
            if whole is not None:
                configuration = parse_configuration(kind, whole)
                if configuration != self.configuration:
                    self._layout = Layout(configuration)
                self.wants_configuration = self._in_doubt = False
        except ValueError as error:
            self.errors[f"bad configuration: {error}"] += 1
            self._layout, self.wants_configuration = None, True

    def _join(self, body: bytes) -> bytes | None:
        """CFG-3 may come in numbered fragments. This gives the whole once the last has come."""
        index, expected = int.from_bytes(body[:2]), self._next_fragment
        self._next_fragment = 0
        if index <= FIRST_FRAGMENT:
            self._fragments.clear()
        elif not expected or index not in (expected, LAST_FRAGMENT):
            raise ValueError("a fragment is missing")
        self._fragments += body[2:]
        if len(self._fragments) > MAX_CONFIGURATION_BYTES:
            raise ValueError(f"it is larger than {MAX_CONFIGURATION_BYTES} bytes")
        if index in (0, LAST_FRAGMENT):
            return bytes(self._fragments)
        self._next_fragment = index + 1
        return None
