"""The settings of the `frequency` adapter."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, SecretStr

from chargetwin import AdapterConfig, Table

from ..modbus.settings import ModbusAddress
from ..pmu.settings import Id, PmuAddress
from ..wire.web import Url


class PmuSource(PmuAddress):
    kind: Literal["c37118"]
    pmu: Id | None = None
    """The PMU's own IDCODE, if the stream has several."""
    period_s: NonNegativeFloat = 0.1
    """Take only the first frame of each such period. 0 takes every frame."""


class ModbusSource(ModbusAddress):
    kind: Literal["modbus"]


class HttpSource(Table):
    kind: Literal["http"]
    url: Url
    headers: dict[str, SecretStr] = {}
    value: str
    """The dotted path of the frequency in the JSON. `data.-1.hz` is in the last entry of a list."""
    time: str | None = None
    """The path of its time stamp. Without one, a value counts as measured when it is fetched."""
    scale: PositiveFloat = 1.0
    offset_hz: float = 0.0
    """The frequency is the value times `scale`, plus this."""
    period_s: PositiveFloat = 1.0
    timeout_s: PositiveFloat = 3.0


Source = Annotated[PmuSource | ModbusSource | HttpSource, Field(discriminator="kind")]


class FrequencyConfig(AdapterConfig):
    assets: Annotated[tuple[str, ...], Field(max_length=0)] = ()
    sources: dict[str, Source] = Field(min_length=1)
    """In order of preference."""
    max_deviation_hz: PositiveFloat = 3.0
    """A value further than this from nominal is refused. Generators disconnect at 2.5 Hz."""
    max_rocof_hz_per_s: PositiveFloat = 4.0
    """So is one that has moved faster than this."""
    frozen_s: PositiveFloat | None = 120.0
    """So is one that has not moved at all for this long."""
    stale_s: PositiveFloat = 1.0
    """With no good value for this long, or for three of its periods, a source gives way to the next."""
    settle_s: NonNegativeFloat = 5.0
    """A preferred source is used again once it has been good for this long."""
