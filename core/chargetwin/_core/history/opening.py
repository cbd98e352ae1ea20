"""Opens the histories that a site file names, through the installed readers and generators."""

import hashlib
from datetime import time

from ..errors import InputError
from ..registry import registry
from ..site.loading import LoadedSite
from .sources import HistoryRequest, Source, Transformed
from .view import Histories, NamedHistory

PUBLISHED_AT = {"sky": time(0), "price": time(13)}
"""By kind. European day-ahead auctions publish their results shortly before 13:00."""


def open_histories(site: LoadedSite, seed: int) -> Histories:
    return Histories({name: _open(site, name, seed) for name in site.file.histories}, site.file.timezone)


def _open(site: LoadedSite, name: str, seed: int) -> NamedHistory:
    spec, kind = site.file.histories[name], site.file.history_kind(name)
    assert kind is not None
    where = f"{site.label}: histories.{name}"
    if spec.scale != 1 and (kind == "sky" or (kind == "sessions" and spec.scale <= 0)):
        raise InputError(f"{where}.scale is {spec.scale:g}, which a {kind} history cannot take.")
    file = site.folder / (spec.file or "")
    request = HistoryRequest(
        name=name,
        kind=kind,
        spec=spec,
        zone=spec.timezone or site.file.timezone,
        seed=seed if spec.seed is None else spec.seed,
        file=file,
        site_label=site.label,
    )
    digest = None
    if spec.synthetic is not None:
        hook, offered, key = "generators", spec.synthetic, "synthetic"
    else:
        try:
            with file.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"history {name}: {file} cannot be read: {error.strerror}.") from None
        hook, offered, key = "readers", file.suffix.lower(), "file"
        if offered not in registry().offers(hook):
            known = ", ".join(registry().offers(hook))
            raise InputError(f"history {name}: no reader takes {file.name}. They take {known}.")
    try:
        make = registry().load(hook, offered)
    except InputError as error:
        raise InputError(f"{where}.{key}: {error}") from None
    source: Source = make(request)
    if spec.scale != 1 or spec.shift:
        source = Transformed(source, spec.scale, spec.shift)
    return NamedHistory(
        source,
        kind,
        origin=spec.synthetic or str(file),
        synthetic=spec.synthetic is not None,
        sha256=digest,
        published_at=spec.published_at or PUBLISHED_AT.get(kind),
    )
