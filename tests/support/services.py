"""Replays of `aigle`, and a planner that sells a fixed bid."""

from chargetwin_twins import replay

FORTY_CHARGERS = {"histories.sessions.options": {"per_day": 280, "plugs": 40, "limit_kw": 12000}}

FIXED_BID = """
from chargetwin import Planner, PluginConfig
from chargetwin_plugins.messages import FcrBid

class FixedBid(Planner):
    class Config(PluginConfig):
        period_s: float = 3600
        kw: float

    def step(self, context):
        yield FcrBid(start=context.now, step_s=86400, values=(self.config.kw,))
"""


def fixed_bid(folder, kw):
    """The table of a plugin that sells `kw` at all times."""
    (folder / "fixed_bid.py").write_text(FIXED_BID)
    return {"plugin": str(folder / "fixed_bid.py"), "kw": kw}


def aigle(out, control="multiservice", *, step_s, days=1, settings=None, **more):
    settings = {"twin.step_s": step_s, **(settings or {})}
    run = replay("aigle", control=control, days=days, settings=settings, out=out, **more)
    run.check()
    return run
