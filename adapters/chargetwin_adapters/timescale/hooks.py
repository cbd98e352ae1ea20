"""Registers the store's writer, and its reader of histories."""

from chargetwin import hookimpl


@hookimpl
def chargetwin_services() -> dict[str, str]:
    return {"store": "chargetwin_adapters.timescale.service:store_part"}


@hookimpl
def chargetwin_readers() -> dict[str, str]:
    return {"store": "chargetwin_adapters.timescale.history:StoredHistory"}
