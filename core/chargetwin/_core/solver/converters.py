"""A converter's P-Q circle, as linear rows."""

import numpy as np

from ..grid.flows import Real


def rating_polygon(sides: int = 12) -> tuple[Real, Real]:
    """`a` and `b` such that `a * p_kw + b * q_kvar <= rated_kva` on every side keeps within the rating.

    The polygon lies inside the circle and has corners on the P axis, so all the active power stays
    available. With 12 sides it gives up at most 3.4 % of the rating elsewhere.
    """
    if sides < 4 or sides % 2:
        raise ValueError(f"sides is {sides}, expected an even number of at least 4")
    normals = (2 * np.arange(sides) + 1) * np.pi / sides
    apothem = np.cos(np.pi / sides)
    return np.cos(normals) / apothem, np.sin(normals) / apothem
