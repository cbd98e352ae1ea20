"""The `[twin.models.roads]` table. The defaults are the paper's, but for `spread`, which it omits."""

from typing import Self

from pydantic import Field, NonNegativeFloat, NonPositiveFloat, PositiveFloat, PositiveInt, model_validator

from chargetwin import Fraction, StationId, Table, suggest


class Junction(Table):
    station: StationId | None = None
    """Where drivers may stop. Those who do come back to this junction when they are full."""
    exit_share: Fraction = 0.0
    inflow_per_h: NonNegativeFloat = 0.0
    inflow_soc: Fraction = 0.8


class Link(Table):
    start: str = Field(alias="from")
    end: str = Field(alias="to")
    km: float = Field(ge=0.1)


class RoadSettings(Table):
    junctions: dict[str, Junction] = Field(min_length=1)
    links: tuple[Link, ...] = Field(min_length=1, max_length=1000)
    cells: PositiveInt = 10
    """For each link."""
    free_speed_kmh: PositiveFloat = 100.0
    critical_per_km: PositiveFloat = 15.0
    discharge: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.0175, 3e-3, 2.15e-5)
    """The state of charge lost in an hour, as a polynomial of the speed in km/h."""
    initial_per_km: tuple[NonNegativeFloat, NonNegativeFloat] = (6.0, 13.5)
    initial_soc: tuple[Fraction, Fraction] = (0.4, 0.6)
    battery_kwh: PositiveFloat = 60.0
    nominal_rate: PositiveFloat = 0.83
    """Shares of a battery for each hour, without a setpoint."""
    highest_rate: PositiveFloat = 1.67
    limit_soc: float = Field(0.7, ge=0.05, le=0.95)
    price: float = 10.0
    """Of a station that has published none."""
    threshold_soc: float = 0.4
    threshold_per_price: NonPositiveFloat = -0.0125
    spread: PositiveFloat = 0.035
    weight_per_h: NonPositiveFloat = -36.0
    weight_per_price: NonPositiveFloat = -1.0

    @model_validator(mode="after")
    def _check_graph(self) -> Self:
        for link in self.links:
            for name in (link.start, link.end):
                if name not in self.junctions:
                    raise ValueError(
                        f"the link from {link.start} to {link.end} names no "
                        f"junction. {suggest(name, self.junctions)}"
                    )
        starts, ends = {link.start for link in self.links}, {link.end for link in self.links}
        for name, junction in self.junctions.items():
            if name not in starts and (junction.exit_share < 1 or junction.inflow_per_h or junction.station):
                raise ValueError(
                    f"no link leaves {name}, so its traffic has nowhere to go. Add one, or let it only exit."
                )
            if junction.station and name not in ends:
                raise ValueError(f"no link leads to {name}, so nobody can reach {junction.station} there.")
        return self
