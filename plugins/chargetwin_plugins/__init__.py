"""The built-in forecasters, planners and controllers."""
