"""Registers the built-in control plugins, as any package does."""

from chargetwin import hookimpl


@hookimpl
def chargetwin_plugins() -> dict[str, str]:
    return {
        "trailing-average": "chargetwin_plugins.forecasters.trailing_average:TrailingAverage",
        "average-plan": "chargetwin_plugins.planners.average_plan:AveragePlan",
        "battery-follower": "chargetwin_plugins.controllers.battery_follower:BatteryFollower",
    }
