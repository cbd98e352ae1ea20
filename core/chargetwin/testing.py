"""The test kit. With pytest, the `bench` fixture gives a `Bench` on `SMALL_SITE`.

For adapters, `check_adapter` is the conformance suite, and `rehearse` runs one for a test of your own.
"""

from ._core.bench import SMALL_SITE, Bench
from ._core.conformance.rehearsal import ADAPTER_SITE, Rehearsal, rehearse
from ._core.conformance.stand_ins import RecordingLink, SteadyRig, eventually
from ._core.conformance.suite import check_adapter

__all__ = [
    "ADAPTER_SITE",
    "SMALL_SITE",
    "Bench",
    "RecordingLink",
    "Rehearsal",
    "SteadyRig",
    "check_adapter",
    "eventually",
    "rehearse",
]
