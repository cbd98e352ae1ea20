"""A column of cells as numbers."""

import numpy as np
import pandas as pd

from .sheet import Sheet

GROUPED = {".": r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", ",": r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"}
"""By decimal mark: a number with the other mark between its thousands."""


def read_numbers(sheet: Sheet, header: str) -> "pd.Series[float]":
    """Missing cells are NaN. Anything else that is not a finite number is an error."""
    cells = sheet.cells[header]
    numbers = cells
    if cells.dtype == object:
        text = cells[[isinstance(cell, str) for cell in cells]].astype(str)
        text = text.str.replace("[\\s'\u2019]", "", regex=True).str.replace("\u2212", "-")
        if sheet.options.decimal == "," or text.str.contains(",", regex=False).any():
            text = _without_commas(sheet, header, text)
        numbers = cells.mask(cells.index.isin(text.index), text)
    elif not pd.api.types.is_numeric_dtype(cells):
        raise sheet.error(f"{header} holds {cells.dtype} values, expected numbers.")
    numbers = pd.to_numeric(numbers, errors="coerce").astype(float)
    if len(wrong := cells[cells.notna() & ~np.isfinite(numbers)]):
        raise sheet.error(f"{header} is {wrong.iloc[0]!r:.60}, expected a number.", wrong.index[0])
    return numbers


def _without_commas(sheet: Sheet, header: str, text: "pd.Series[str]") -> "pd.Series[str]":
    fits = {}
    for mark, other in ((".", ","), (",", ".")):
        fits[mark] = ~text.str.contains(other, regex=False) | text.str.fullmatch(GROUPED[mark])
    marks = [sheet.options.decimal] if sheet.options.decimal else [m for m in fits if fits[m].all()]
    if len(marks) == 1 and fits[marks[0]].all():
        other = "," if marks[0] == "." else "."
        return text.str.replace(other, "").str.replace(",", ".")
    key = sheet.setting("options.decimal")
    if len(marks) == 2:
        doubt = text[text.str.contains(",", regex=False)]
        raise sheet.error(
            f'{header} is {doubt.iloc[0]!r}: is the comma a decimal mark? Set {key} to "," or ".".',
            doubt.index[0],
        )
    odd = text[~fits[marks[0]]] if marks else min((text[~fit] for fit in fits.values()), key=len)
    raise sheet.error(
        f"{header} is {odd.iloc[0]!r:.60}, which does not fit the column's decimal mark.", odd.index[0]
    )
