"""Live mode: the operator's tools, and what a service or a stand-in for devices needs."""

from ._core.live.broker import nats_server, running_broker
from ._core.live.bus import BROKER_ERRORS, Bus, on_bus
from ._core.live.devices import check_adapters, serve_adapters
from ._core.live.journal import Entry, GapFinder, find_journal, follow, read_span
from ._core.live.journal_file import read_journal, write_journal
from ._core.live.launching import launch
from ._core.live.logs import log_to_stderr
from ._core.live.messages import Gap, Order, Orders, Status
from ._core.live.operating import Operator
from ._core.live.parts import Part
from ._core.live.settings import Access
from ._core.live.term import CHECKPOINT_PERIOD
from ._core.live.verifying import Verdict, verify_journal
from ._core.live.wire import Kinds, SetAside, address

__all__ = [
    "BROKER_ERRORS",
    "CHECKPOINT_PERIOD",
    "Access",
    "Bus",
    "Entry",
    "Gap",
    "GapFinder",
    "Kinds",
    "Operator",
    "Order",
    "Orders",
    "Part",
    "SetAside",
    "Status",
    "Verdict",
    "address",
    "check_adapters",
    "find_journal",
    "follow",
    "launch",
    "log_to_stderr",
    "nats_server",
    "on_bus",
    "read_journal",
    "read_span",
    "running_broker",
    "serve_adapters",
    "verify_journal",
    "write_journal",
]
