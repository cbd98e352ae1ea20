"""The registers of an emulated SunSpec device, before any measurement is filled in."""

from math import ceil, log10

from chargetwin import Battery, Pv, Site

from . import sunspec
from .points import MAX_READ
from .register_map import RegisterMap, role_of

BLANK = {"u": 0xFFFF, "s": 0x8000, "n": 0x7FC0, "0": 0}
"""A register of a point that is not implemented: unsigned, signed, NaN, or text or a low word."""

LAYOUTS = {
    1: "0" * 64 + "us",
    213: "n0" * 61 + "uu",
    302: "u" * 5,
    701: "u" * 8 + "s" * 5 + "u" * 20 + "s" * 11 + ("u" * 18 + "s" * 5) * 2 + "u" * 21 + "s" * 10 + "0" * 32,
    702: "u" * 43 + "s" * 7,
    704: "u" * 22 + "s0s0ss" + "u" * 8 + "s0s0ss" + "u" * 9 + "s" * 6 + "u" * 8,
    713: "u" * 5 + "ss",
}
LARGEST_COUNT = 32767
HEADROOM = 1.2


def sunspec_image(site: Site, source: str, charging_sign: int) -> tuple[RegisterMap, dict[int, int]]:
    asset, role = site.assets.get(source), role_of(site, source)
    chain = [302] if role == "irradiance" else [213]
    if is_der := isinstance(asset, Battery | Pv):
        chain = [701, 702, 704, *([713] if role == "battery" else [])]
    words, models = [*sunspec.MARKER], {}
    for model in (1, *chain):
        start = sunspec.BASES[0] + len(words)
        words += [model, len(LAYOUTS[model]), *(BLANK[kind] for kind in LAYOUTS[model])]
        models[model] = range(start, sunspec.BASES[0] + len(words))
    image = dict(enumerate([*words, sunspec.END, 0], sunspec.BASES[0]))
    for offset, text in ((2, "chargetwin"), (18, f"emulated {role}"), (50, source)):
        raw = text.encode()[:32].ljust(32, b"\0")
        image |= {models[1][offset + n]: int.from_bytes(raw[2 * n : 2 * n + 2]) for n in range(16)}
    if isinstance(asset, Battery | Pv):
        power = _exponent(asset.rated_kva if isinstance(asset, Battery) else asset.rated_kw)
        exponents = {(701, 114): 0, (701, 115): -3, (701, 116): power, (701, 119): power, (702, 45): power}
        exponents |= {(704, 54): -2, (704, 55): 0, (704, 57): 0}
        if isinstance(asset, Battery):
            exponents |= {(713, 7): _exponent(asset.energy_kwh), (713, 8): -2}
        image |= {models[model][offset]: value & 0xFFFF for (model, offset), value in exponents.items()}
    steps = tuple(sunspec.write_steps(models, role, charging_sign))
    return RegisterMap(
        read=dict(sunspec.read_points(models, role, is_der)), write=steps, max_gap=MAX_READ
    ), image


def _exponent(kilo: float) -> int:
    return ceil(log10(1000 * kilo * HEADROOM / LARGEST_COUNT))
