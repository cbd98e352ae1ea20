"""One term of control: from taking the lease to losing it."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

from ..board import CLOCK_TOLERANCE, Board
from ..guard.guard import safe_setpoints
from ..loop import STEP_ORDER
from ..messages import OPERATOR, PCC, BatteryReading, Health, Measurement, Message, Meter, Notice, Schedule
from ..requests import Requests
from ..runner import Runner
from .bus import Bus
from .desk import Desk, PluginState
from .histories import outline
from .logs import log_message
from .seat import Seat
from .trace import TraceWriter
from .wire import encode, token
from .worker import Answer, Slot, Worker

GUARD_PERIOD = timedelta(milliseconds=250)
"""The guard also steps at once on every request."""
CHECKPOINT_PERIOD = timedelta(minutes=10)
LONGEST_RESTART_WAIT_S = 30.0


class ClockWentBack(Exception):
    """What the desk holds is dated in the future now, so the term must end."""


class Term:
    def __init__(
        self, desk: Desk, control: str, bus: Bus, trace: TraceWriter, number: int, held: Callable[[], bool]
    ) -> None:
        self.desk, self.control, self.number = desk, control, number
        self._bus, self._trace, self._held = bus, trace, held
        runners = [Runner(name, plugin, desk.world, Board()) for name, plugin in desk.plugins.items()]
        self.seats = [Seat(r) for r in sorted(runners, key=lambda r: STEP_ORDER.index(r.plugin.kind))]
        self._wake = asyncio.Event()
        self._last = desk.world.control_from
        self._guard_due = self._checkpoint_due = self._last
        self._commanding = False
        trace.begin(number)

    def now(self) -> datetime:
        """The wall clock, but never running backwards."""
        self._last = max(datetime.now(UTC), self._last + timedelta.resolution)
        return self._last

    def post(self, message: Message, payload: bytes) -> bool:
        """Take a message that no plugin of this term made. False if the board refuses it."""
        now = self.now()
        if message.time - now > CLOCK_TOLERANCE or not self._put(message, payload, now):
            return False
        if self._commanding:
            self._trace.add(b"post", now, b'"%s"' % token(message.kind).encode(), payload)
        return True

    def publish(self, message: Message, payload: bytes | None = None) -> None:
        if self._held():
            self._bus.publish(message, term=self.number, payload=payload)

    def command(self) -> None:
        if self._commanding and self._held():
            now = self.now()
            setpoints = [(setpoint, encode(setpoint)) for setpoint in self.desk.command(now)]
            for setpoint, payload in setpoints:
                self.publish(setpoint, payload)
            self._trace.add(b"guard", now, b"[%s]" % b",".join(payload for _, payload in setpoints))
            self._guard_due = now + min(
                GUARD_PERIOD, timedelta(seconds=self.desk.world.site.guard.timeout_s / 10)
            )

    def leave_safe(self) -> None:
        self._commanding = False
        for setpoint in safe_setpoints(self.desk.world.site, self.now()).values():
            self.publish(setpoint)

    def keepsakes(self) -> dict[str, Message]:
        """What the next term needs. States come last, so none is kept that is ahead of its plans."""
        board, now, kept = self.desk.board, self.now(), {}
        for kind, key in sorted(board.slots(), key=lambda slot: slot[0] is PluginState):
            stray = kind in (Requests, PluginState) and key not in (OPERATOR, *self.desk.plugins)
            for message in (
                () if stray or issubclass(kind, (Measurement, Health, Notice)) else board.held(kind, key)
            ):
                if not isinstance(message, Schedule):
                    kept[f"{kind.kind} {key}"] = message
                elif message.end > now:
                    kept[f"{kind.kind} {key} {message.start} {message.end}"] = message
        return kept

    async def run(self) -> None:
        await self._await_readings()
        self._commanding = True
        self._checkpoint(self.now())
        async with asyncio.TaskGroup() as tasks:
            for seat in self.seats:
                seated = asyncio.Event()
                tasks.create_task(self._attend(seat, seated))
                await seated.wait()
            while True:
                self._wake.clear()
                timer = asyncio.get_running_loop().call_later(self._turn(), self._wake.set)
                await self._wake.wait()
                timer.cancel()

    async def _await_readings(self) -> None:
        """Give the devices a moment to report, so that the term does not begin by finding them stale."""
        site, board = self.desk.world.site, self.desk.board
        wanted: list[Slot] = [(Meter, PCC), *((BatteryReading, name) for name in site.batteries)]
        deadline = time.monotonic() + site.guard.timeout_s / 2
        while time.monotonic() < deadline:
            heard = {key for kind, key in board.slots() if issubclass(kind, Measurement)}
            if all(board.held(*slot) for slot in wanted) and heard.issuperset(site.stations):
                return
            await asyncio.sleep(0.02)

    def _turn(self) -> float:
        """Start what is due. Returns the seconds until more is."""
        now = self.now()
        if now - datetime.now(UTC) > CLOCK_TOLERANCE:
            raise ClockWentBack
        if now >= self._checkpoint_due:
            self._checkpoint(now)
        for index, seat in enumerate(self.seats):
            seat.enforce_deadline()
            if seat.ready(now, self.seats[:index]):
                self._trace.add(b"step", seat.start(now), json.dumps(seat.name).encode())
        if now >= self._guard_due:
            self.command()
        due = min([self._guard_due, *(seat.due for seat in self.seats if seat.due > now)])
        return max((due - datetime.now(UTC)).total_seconds(), 0.0005)

    def _checkpoint(self, now: datetime) -> None:
        self._checkpoint_due = now + CHECKPOINT_PERIOD
        facts = {"control": self.control, "histories": outline(self.desk.world.histories)}
        self._trace.add(b"checkpoint", now, json.dumps(self.desk.checkpoint() | facts).encode())
        for message in self.desk.board:  # So that any stretch of the journal has the plans in force.
            if isinstance(message, Schedule) and message.column and message.end > now:
                self.publish(message)

    def _put(self, message: Message, payload: bytes, now: datetime) -> bool:
        if not self.desk.board.post(message, now):
            return False
        slot = (type(message), message.key)
        reading = payload if Measurement in slot[0].__mro__ else None
        for seat in self.seats:
            if seat.worker and seat.worker.note(slot, reading) and seat.started and not seat.background:
                self._bus.count("dropped", f"{seat.name} is too slow to be handed every measurement")
            if slot[0] in seat.plugin.wakes_on:
                if seat.woken and reading:
                    self._bus.count("superseded", f"{seat.name} skipped a {message.kind} for a newer one")
                seat.woken = True
                self._wake.set()
        return True

    async def _attend(self, seat: Seat, seated: asyncio.Event) -> None:
        """Keep a process for one plugin, and take its answers."""
        wait_s = 0.5
        while True:
            worker = seat.worker = Worker(seat.name, self.desk, background=seat.background)
            seat.started, seat.overdue = time.monotonic(), False  # Not to be asked before it is connected.
            try:
                await worker.connect()
                seat.started = None
                seated.set()
                self._wake.set()
                while True:
                    self._take(seat, await worker.answer())
                    wait_s = 0.5
            except (EOFError, OSError):
                why = f"a step took over {seat.deadline_s:g} s" if seat.overdue else ""
            except Exception as error:
                why = f"its answer cannot be read: {error!s:.300}"
            finally:
                seat.worker = seat.started = None
                how = await worker.end()
            now, why = self.now(), why or f"its process {how}"
            self._trace.add(b"lost", now, json.dumps(seat.name).encode(), json.dumps(why).encode())
            self._announce([(m, encode(m)) for m in self.desk.lose(seat.name, now, why)], now)
            await asyncio.sleep(wait_s)
            wait_s, seat.woken = min(2 * wait_s, LONGEST_RESTART_WAIT_S), True

    def _take(self, seat: Seat, answer: Answer) -> None:
        now = self.now()
        messages = [(kind.model_validate_json(payload), payload) for kind, payload in answer.messages]
        listed = b",".join(b'["%s",%s]' % (token(m.kind).encode(), payload) for m, payload in messages)
        name, reads = json.dumps(seat.name).encode(), json.dumps(answer.reads).encode()
        self._trace.add(b"answer", now, name, b"[%s]" % listed, reads)
        self._announce(messages, now)
        health = self.desk.board.latest(Health, seat.name)
        seat.finish(now, waiting=health is not None and health.state == "waiting")
        self._wake.set()

    def _announce(self, messages: Iterable[tuple[Message, bytes]], now: datetime) -> None:
        asked = False
        for message, payload in messages:
            self._put(message, payload, now)
            asked = asked or type(message) is Requests
            if type(message) is not PluginState:
                self.publish(message, payload)
                log_message(message)
        if asked:
            self.command()
