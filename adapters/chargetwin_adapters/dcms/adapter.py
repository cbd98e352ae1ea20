"""The `dcms` adapter. websockets is imported only when it runs."""

from typing import TYPE_CHECKING

from chargetwin import Adapter, Emulator, Link, Rig, Setpoint, StationReading

from .settings import DcmsConfig

if TYPE_CHECKING:
    from .server import DcmsServer


class DcmsAdapter(Adapter):
    """GoFast chargers by DCMS 0.9 or 2.0, in the wire format of a mapping file."""

    publishes = (StationReading,)

    Config = DcmsConfig
    config: DcmsConfig
    _server: "DcmsServer"

    async def run(self, link: Link) -> None:
        from .server import DcmsServer

        self._server = DcmsServer(self.config, link)
        await self._server.run()

    async def apply(self, setpoint: Setpoint) -> None:
        self._server.hold(setpoint)

    def emulator(self, rig: Rig) -> Emulator:
        from .emulator import DcmsEmulator

        return DcmsEmulator(self.config, rig)
