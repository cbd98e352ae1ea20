"""What planners and controllers tell each other about frequency containment reserve (FCR)."""

from datetime import datetime

from chargetwin import Context, Frequency, Schedule
from chargetwin.markets import droop


class FcrBid(Schedule):
    """The reserve that is sold, in kW, the same up and down."""

    column = "fcr.bid_kw"


class FcrBaseline(Schedule):
    """The power in kW that the metered assets would draw at nominal frequency."""

    column = "fcr.baseline_kw"

    recovering: bool = False
    """The reservoir has run out, and the response is suspended while it is restored."""


def bid_kw(context: Context, at: datetime | None = None) -> float:
    """What is sold for a time, by default now. With no bid, nothing is."""
    bid = context.schedule(FcrBid, at=at)
    return (bid.at(at or context.now) or 0.0) if bid else 0.0


def activation(context: Context, frequency: Frequency) -> float:
    """The share of the bid that the site's market asks for."""
    site = context.site
    deviation_hz = frequency.frequency_hz - site.grid.nominal_hz
    return droop(deviation_hz, site.fcr.full_activation_hz, site.fcr.deadband_hz)


def response_kw(context: Context, as_of: datetime | None = None) -> float:
    """What the droop adds to the site's power, for a controller that must not work against it."""
    if not (sold_kw := bid_kw(context, as_of)):
        return 0.0
    frequency, baseline = context.get(Frequency, "grid", as_of=as_of), context.schedule(FcrBaseline)
    if frequency is None or (baseline is not None and baseline.recovering):
        return 0.0
    return sold_kw * activation(context, frequency)
