"""Registers the built-in control plugins, as any package does."""

from chargetwin import hookimpl


@hookimpl
def chargetwin_plugins() -> dict[str, str]:
    return {
        "trailing-average": "chargetwin_plugins.forecasters.trailing_average:TrailingAverage",
        "session-mixtures": "chargetwin_plugins.forecasters.sessions:SessionMixtures",
        "profile-mixtures": "chargetwin_plugins.forecasters.profiles:ProfileMixtures",
        "roster": "chargetwin_plugins.forecasters.roster:Roster",
        "nowcast": "chargetwin_plugins.forecasters.nowcast:Nowcaster",
        "day-ahead": "chargetwin_plugins.planners.dispatch.planner:DayAheadPlanner",
        "intraday": "chargetwin_plugins.planners.intraday:Intraday",
        "dispatch-tracker": "chargetwin_plugins.controllers.tracking.tracker:DispatchTracker",
        "average-plan": "chargetwin_plugins.planners.average_plan:AveragePlan",
        "load-sarimax": "chargetwin_plugins.forecasters.load_sarimax:LoadSarimax",
        "frequency-arima": "chargetwin_plugins.forecasters.frequency_arima:FrequencyArima",
        "backup-reserve": "chargetwin_plugins.planners.backup:BackupReserve",
        "service-rule": "chargetwin_plugins.planners.services.planner:ServiceRule",
        "service-optimiser": "chargetwin_plugins.planners.services.planner:ServiceOptimiser",
        "battery-services": "chargetwin_plugins.controllers.services.controller:BatteryServices",
        "power-factor": "chargetwin_plugins.controllers.power_factor:PowerFactor",
        "fcr-droop": "chargetwin_plugins.controllers.fcr_droop:FcrDroop",
        "priority-charging": "chargetwin_plugins.controllers.priority.controller:PriorityCharging",
        "fleet-shares": "chargetwin_plugins.fleet.shares:FleetShares",
        "fleet-levels": "chargetwin_plugins.fleet.levels:FleetLevels",
        "fleet-droop": "chargetwin_plugins.fleet.controller:FleetDroop",
        "random-commitments": "chargetwin_plugins.pricing.commitments:RandomCommitments",
        "charging-price": "chargetwin_plugins.pricing.planner:ChargingPricer",
        "rate-split": "chargetwin_plugins.pricing.split:RateSplit",
        "economic-mpc": "chargetwin_plugins.highway.planner:EconomicPlanner",
        "station-mpc": "chargetwin_plugins.highway.tracker:StationTracker",
        "grid-operator": "chargetwin_plugins.highway.grid_operator:GridOperator",
        "constant-rate": "chargetwin_plugins.highway.baselines:ConstantRate",
        "voltage-rules": "chargetwin_plugins.highway.baselines:VoltageRules",
        "battery-follower": "chargetwin_plugins.controllers.battery_follower:BatteryFollower",
    }
