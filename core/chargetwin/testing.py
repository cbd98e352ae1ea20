"""The test kit. With pytest, the `bench` fixture gives a `Bench` on `SMALL_SITE`."""

from ._core.bench import SMALL_SITE, Bench

__all__ = ["SMALL_SITE", "Bench"]
