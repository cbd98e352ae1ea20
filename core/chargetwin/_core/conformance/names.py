"""Apart from the checks themselves, so that pytest can start without pandas."""

CONTROL_CHECKS = (
    "deterministic",
    "blind",
    "no-wall-clock",
    "missing-input",
    "stale-input",
    "restart",
    "declared",
)
