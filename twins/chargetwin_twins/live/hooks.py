"""Registers the commands of live mode, and the reader of recordings."""

from collections.abc import Callable

from chargetwin import hookimpl

from . import commands


@hookimpl
def chargetwin_commands() -> dict[str, Callable[..., None]]:
    return {"run": commands.run, "verify": commands.verify, "export": commands.export}


@hookimpl
def chargetwin_readers() -> dict[str, str]:
    return {"recording": "chargetwin_twins.live.recorded:read_recording"}
