"""The settings of the `feed` adapter."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, PositiveFloat, SecretStr, model_validator

from chargetwin import AdapterConfig, Table

from ..wire.web import Url


class JsonRows(Table):
    """Dotted paths into a JSON document."""

    rows: str = ""
    """The list of rows. By default the document itself."""
    time: str
    value: str


class FeedConfig(AdapterConfig):
    assets: Annotated[tuple[str, ...], Field(max_length=0)] = ()
    history: str
    """The name of the site's history that it adds to."""
    kind: Literal["price", "sky", "power"] | None = None
    """By default `sky` for the history of that name, and otherwise `price`."""
    file: Path | None = None
    url: Url | None = None
    headers: dict[str, SecretStr] = {}
    format: Literal["csv", "xlsx", "parquet"] | None = None
    """By default that of the file's or the URL's suffix, or else CSV."""
    json_rows: JsonRows | None = None
    """Set this if the document is JSON."""
    period_s: PositiveFloat | None = None
    """How often to look. By default 2 s for a file, and 15 minutes for a URL."""
    timeout_s: PositiveFloat = 30.0
    column: str | None = None
    timezone: ZoneInfo | None = None
    scale: float = 1.0
    options: dict[str, Any] = {}
    """These four are as in a `[histories.NAME]` table."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.url is None):
            raise ValueError("it needs either file or url.")
        return self
