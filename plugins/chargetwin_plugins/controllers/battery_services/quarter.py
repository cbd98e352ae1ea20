"""The billed quarter-hour as it runs, and the PI law that shaves its mean."""

from pydantic import BaseModel

from chargetwin.markets import BILLING_INTERVAL_S


class Quarter(BaseModel):
    """Times are seconds since the epoch. A reading stands for the time since the one before."""

    end_s: float = 0.0
    counted_to_s: float = 0.0
    counted_s: float = 0.0
    metered_kws: float = 0.0
    response_kws: float = 0.0
    """The part of the metered energy that was FCR."""

    def count(self, time_s: float, pcc_kw: float, response_kw: float) -> float | None:
        """Add a reading. If it ends a quarter-hour, return what that one is billed at the least."""
        billed_kw = None
        if time_s >= self.end_s:
            start_s = time_s - time_s % BILLING_INTERVAL_S
            if start_s == self.end_s:
                self._add(start_s, pcc_kw, response_kw)
                billed_kw = self.metered_kws / BILLING_INTERVAL_S
            self.counted_to_s = start_s if start_s == self.end_s else time_s
            self.end_s = start_s + BILLING_INTERVAL_S
            self.counted_s = self.metered_kws = self.response_kws = 0.0
        self._add(time_s, pcc_kw, response_kw)
        return billed_kw

    def allowed_kw(self, aim_kw: float, shortest_s: float) -> float:
        """The import, FCR aside, that brings the mean to the aim.

        The battery takes the load's excess over this. That is a PI law with a proportional gain of
        one, whose integral is the quarter's energy over the aim, and whose integral time is what is
        left of the quarter. So a short peak after a quiet start costs the battery nothing.
        """
        excess_kws = self.metered_kws - self.response_kws - aim_kw * self.counted_s
        return aim_kw - excess_kws / max(self.end_s - self.counted_to_s, shortest_s)

    def _add(self, time_s: float, pcc_kw: float, response_kw: float) -> None:
        if (seconds := time_s - self.counted_to_s) > 0:
            self.metered_kws += pcc_kw * seconds
            self.response_kws += response_kw * seconds
            self.counted_s += seconds
            self.counted_to_s = time_s
