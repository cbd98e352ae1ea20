"""The `[grid]` table: the connection's limits, and the network behind it."""

from pathlib import Path
from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from ..errors import suggest
from .table import Table, mistake


class Cable(Table):
    """A type of line, per kilometre."""

    r_ohm_per_km: NonNegativeFloat
    x_ohm_per_km: PositiveFloat
    b_us_per_km: NonNegativeFloat = 0.0
    """The whole shunt susceptance; half of it sits at each end."""
    max_a: PositiveFloat


class Line(Table):
    from_bus: str
    to_bus: str
    length_km: PositiveFloat
    cable: str
    max_a: PositiveFloat | None = None
    """Overrides the cable's ampacity."""


class Transformer(Table):
    """Its rated voltages are those of its buses."""

    from_bus: str
    """The high-voltage side."""
    to_bus: str
    rated_kva: PositiveFloat
    short_circuit_percent: PositiveFloat
    winding_loss_kw: NonNegativeFloat
    core_loss_kw: NonNegativeFloat = 0.0
    no_load_current_percent: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _check_impedance(self) -> Self:
        if 100 * self.winding_loss_kw / self.rated_kva >= self.short_circuit_percent:
            raise mistake("winding_loss_kw", "implies more resistance than short_circuit_percent allows.")
        return self


class GridSpec(Table):
    """A pandapower file, inline tables, or neither: then all assets sit at the PCC, without losses."""

    import_limit_kw: PositiveFloat
    export_limit_kw: NonNegativeFloat | None = None
    """By default the same as the import limit."""
    v_min_pu: PositiveFloat = 0.9
    v_max_pu: PositiveFloat = 1.1
    nominal_hz: PositiveFloat = 50.0
    file: Path | None = None
    """A pandapower JSON file. Its external grid is the PCC."""
    buses: dict[str, PositiveFloat] = {}
    """Nominal voltages in kV, by name. The first bus is the PCC."""
    pcc_v_pu: PositiveFloat = 1.0
    cables: dict[str, Cable] = {}
    lines: dict[str, Line] = {}
    transformers: dict[str, Transformer] = {}

    @property
    def max_export_kw(self) -> float:
        return self.import_limit_kw if self.export_limit_kw is None else self.export_limit_kw

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise mistake("v_min_pu", f"is {self.v_min_pu}, expected less than v_max_pu of {self.v_max_pu}.")
        if self.file and self.buses:
            raise mistake("file", "is given together with buses. Keep one of them.")
        for table, branches in (("lines", self.lines), ("transformers", self.transformers)):
            for name, branch in branches.items():
                for end, bus in (("from_bus", branch.from_bus), ("to_bus", branch.to_bus)):
                    if bus not in self.buses:
                        raise mistake(f"{table}.{name}.{end}", f"is {bus!r}. {suggest(bus, self.buses)}")
        for name, line in self.lines.items():
            if line.cable not in self.cables:
                raise mistake(f"lines.{name}.cable", f"is {line.cable!r}. {suggest(line.cable, self.cables)}")
            if self.buses[line.from_bus] != self.buses[line.to_bus]:
                raise mistake(f"lines.{name}", "joins buses of different voltage. Use a transformer.")
        for name, transformer in self.transformers.items():
            if self.buses[transformer.from_bus] < self.buses[transformer.to_bus]:
                raise mistake(f"transformers.{name}.from_bus", "must be the high-voltage side.")
        return self
