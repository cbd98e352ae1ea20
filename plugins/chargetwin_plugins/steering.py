"""The intraday layer's advice to the real-time controller."""

from pydantic import AwareDatetime

from chargetwin import Fraction, Message


class Steering(Message):
    """How to keep the batteries clear of full and empty. The plan itself stands."""

    offset_kw: float
    """Aim this far above the plan."""
    risk: Fraction
    """The share of the possible days that need a larger error than the day's tolerance has left."""
    relief: bool = False
    """Whether cars with no slack should ease off."""
    reference_soc: Fraction | None = None
    """Where the plan expects the batteries in half an hour. Cars with slack make up the difference."""
    until: AwareDatetime

    @property
    def key(self) -> str:
        return ""
