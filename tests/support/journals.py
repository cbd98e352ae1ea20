"""Journal entries made by hand, for the store."""

from datetime import UTC, datetime
from urllib.parse import quote

from chargetwin.live import Entry
from chargetwin_adapters.timescale.schema import prepare
from chargetwin_adapters.timescale.settings import StoreSettings
from chargetwin_adapters.timescale.writer import Writer

SETTINGS = StoreSettings(url="postgresql://unused", reader={"password": "for-grafana"})


def this_minute():
    return datetime.now(UTC).replace(second=0, microsecond=0)


def entries(messages, first_seq=1):
    return [
        Entry(
            seq, m.time, f"chargetwin.small.{m.kind}.{quote(m.source, safe='')}", m.model_dump_json().encode()
        )
        for seq, m in enumerate(messages, first_seq)
    ]


def store(connection, messages, site="small"):
    prepare(connection, SETTINGS)
    writer = Writer(connection, site, 1)
    writer.write(entries(messages, writer.seq + 1))
