"""Gives every pytest run the `bench` fixture. It imports nothing heavy until that is used."""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .bench import Bench


@pytest.fixture
def bench() -> "Bench":
    """A `chargetwin.testing.Bench` on its small default site."""
    from .bench import Bench

    return Bench()
