"""From a raster's fuel codes, the American ones or the user's own, to Anderson's categories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hdsa_fe.applications.wildfire.spread.fuels import NAMES, NO_FUEL
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_records
from hdsa_fe.linalg.arrays import Array

#: Scott and Burgan's codes in each category, as WRF-Fire has them.
CODES = {
    1: (101, 104, 107),
    2: (102, 121, 122, 123, 124),
    3: (103, 105, 106, 108, 109),
    4: (145, 147),
    5: (142,),
    6: (141, 146),
    7: (143, 144, 148, 149),
    8: (181, 183, 184, 187),
    9: (182, 186, 188, 189),
    10: (161, 162, 163, 164, 165),
    11: (185, 201),
    12: (202,),
    13: (203, 204),
    NO_FUEL: (91, 92, 93, 98, 99),
}
AMERICAN = {code: category for category, others in CODES.items() for code in (category, *others)}
#: What a table may call a fuel, beside an American code.
WORDS = {name: number for number, name in enumerate(NAMES, 1)} | dict.fromkeys(("0", "none", "non-fuel"), NO_FUEL)


def read_fuel_table(path: PathLike) -> dict[int, int]:
    """Return the category of each code in a CSV file with the columns `code` and `fuel`. Not collective."""
    records = read_records(path, ["code"])
    if "fuel" not in records.units:
        raise InputError(f"{path} needs the columns code and fuel; it has {', '.join(records.units)}")
    known = {str(code): category for code, category in AMERICAN.items()} | WORDS
    table = dict[int, int]()
    for line, row in records.rows:
        code, fuel = (" ".join(row[name].lower().split()).removesuffix(".0") for name in ("code", "fuel"))
        if not code.removeprefix("-").isdecimal():
            raise InputError(f"{path}, line {line}: the code {row['code']!r} is no whole number")
        if fuel not in known:
            raise InputError(
                f"{path}, line {line}: the fuel {row['fuel']!r} is neither Anderson's 1-13, "
                "nor one of Scott and Burgan's codes, nor 'unburnable'"
            )
        if table.setdefault(int(code), known[fuel]) != known[fuel]:
            raise InputError(f"{path}, line {line} gives the code {code} a second fuel")
    return table


def _listed(codes: Sequence[float]) -> str:
    return ", ".join(f"{code:g}" for code in codes[:8]) + " ..." * (len(codes) > 8)


@dataclass(frozen=True)
class FuelCodes:
    """What the codes mean: the user's table, the further codes that do not burn, and else the American systems."""

    table: Mapping[int, int] = field(default_factory=dict)
    unburnable: Sequence[int] = ()

    def categories(self, codes: Array, source: str, notes: list[Diagnostic]) -> Array:
        """Translate a raster into categories 1 to 14. NaN, for no data, does not burn."""
        own = {**self.table, **dict.fromkeys(self.unburnable, NO_FUEL)}
        meanings = AMERICAN | own
        has_data = ~np.isnan(codes)
        present, where = np.unique(codes[has_data], return_inverse=True)
        if unknown := [code for code in present if code not in meanings]:
            raise InputError(
                f"{source} has unknown fuel codes: {_listed(unknown)}. Known are Anderson 1-13, Scott-Burgan 101-204, "
                "and 14, 91-93, 98, 99 as unburnable. If the grid follows another system, map all its codes with "
                "--fuel-table. If only these differ and do not burn, list them in landscape.unburnable_codes."
            )
        notes += self._doubts([code for code in present if code not in own and AMERICAN[code] != NO_FUEL], source)
        found = np.full(codes.shape, NO_FUEL, dtype=np.int8)
        found[has_data] = np.array([meanings[code] for code in present], dtype=np.int8)[where]
        return found

    def _doubts(self, american: Sequence[float], source: str) -> list[Diagnostic]:
        """Warn of codes that burn as American fuels, though the grid seems to follow another system."""
        anderson = [code for code in american if code < 100]
        scott_burgan = [code for code in american if code > 100]
        if self.table and american:
            text = f"the table lacks {_listed(american)} of {source}, which burn as the American fuels of that number."
        elif anderson and scott_burgan:
            text = (
                f"{source} mixes Anderson's {_listed(anderson)} with Scott and Burgan's {_listed(scott_burgan)}. "
                "In Canada's grids 101 is rock and 102 water, but here both are grass. If so, give --fuel-table."
            )
        else:
            return []
        return [Diagnostic("doubtful_fuel_codes", f"Doubtful fuel codes: {text}")]
