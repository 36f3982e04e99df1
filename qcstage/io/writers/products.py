"""The fields that qcstage writes, for files and Radar objects alike."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcstage.io.netcdf import marks
from qcstage.science.arrays import FloatArray
from qcstage.science.gates import GateValues
from qcstage.volume.echo import Echo, Flag
from qcstage.volume.model import Site
from qcstage.volume.moments import MOMENTS, Role
from qcstage.volume.packing import DECIBELS, Packing

_DEGREES = Packing(np.dtype(np.int16), 1 / 32, missing=(-32768,))

ADDED_NAMES = {
    "dbz": ("corrected_reflectivity", "corrected_equivalent_reflectivity_factor"),
    "zdr": ("corrected_differential_reflectivity", "corrected_log_differential_reflectivity_hv"),
}
_DIAGNOSTICS: dict[str, tuple[Packing, dict[str, Any]]] = {
    "pia": (DECIBELS, {"long_name": "Two-way path-integrated attenuation", "units": "dB"}),
    "pida": (DECIBELS, {"long_name": "Two-way path-integrated differential attenuation", "units": "dB"}),
    "phidp": (_DEGREES, {"long_name": "Propagation phase in liquid rain", "units": "degrees"}),
    "kdp": (
        Packing(np.dtype(np.int16), 1 / 256, missing=(-32768,)),
        {"long_name": "One-way specific differential phase", "units": "degrees/km"},
    ),
    "blockage": (DECIBELS, {"long_name": "Two-way loss of reflectivity by beam blockage", "units": "dB"}),
    "blockage_zdr": (DECIBELS, {"long_name": "Bias of differential reflectivity by direction", "units": "dB"}),
    "dbz_stderr": (DECIBELS, {"long_name": "Standard error of the correction of reflectivity", "units": "dB"}),
    "zdr_stderr": (
        DECIBELS,
        {"long_name": "Standard error of the correction of differential reflectivity", "units": "dB"},
    ),
    "quality": (DECIBELS, {"long_name": "Quality index, from 0 for worthless to 1", "units": "1"}),
}

# These hold their last value between and behind the echoes.
_HELD = ("pia", "pida", "phidp")
# These describe the stored numbers of the measured field, and would hide or spoil corrected ones.
_NOT_INHERITED = frozenset(
    {"scale_factor", "add_offset", "missing_value", "valid_min", "valid_max", "valid_range", "actual_range"}
    | {"least_significant_digit", "data"}
)


@dataclass(frozen=True)
class Product:
    quantity: str
    """A corrected moment's role, or a diagnostic."""
    name: str
    packing: Packing
    replaces: bool = False
    flags: Sequence[Flag] = ()
    """The bits of a bit mask."""

    def attributes(self, of_replaced: Mapping[str, Any]) -> dict[str, Any]:
        if self.flags:
            own = {
                "long_name": "qcstage quality flags",
                "units": "1",
                "flag_masks": np.array(self.flags, self.packing.dtype),
                "flag_meanings": " ".join(str(flag.name).lower() for flag in self.flags),
            }
        elif self.quantity in _DIAGNOSTICS:
            own = _DIAGNOSTICS[self.quantity][1]
        elif self.replaces:
            own = {key: each for key, each in of_replaced.items() if key not in _NOT_INHERITED and key[0] != "_"}
        else:
            moment = next(each for role, each in MOMENTS.items() if role == self.quantity)
            own = {
                "long_name": f"Corrected {moment.title}",
                "standard_name": ADDED_NAMES[self.quantity][1],
                "units": moment.units,
            }
        return own | {marks.ADDED: "true"}


@dataclass(frozen=True, eq=False)
class CorrectedSweep:
    echo: Echo
    values: Mapping[str, FloatArray]
    """By quantity, at the gates of the echo."""

    between: Mapping[str, GateValues]
    """Of the quantities that are known between the echoes too."""

    def fields(self) -> dict[str, GateValues]:
        """By quantity, in the form that fills a whole sweep."""
        gates = self.echo.gates()
        return {
            name: GateValues(gates, values, name in _HELD, self.between.get(name))
            for name, values in self.values.items()
        }

    def as_stored(self, products: Collection[Product]) -> dict[str, FloatArray]:
        """By quantity, what a reader of the output file finds at the gates of the echo."""
        return {each.quantity: each.packing.rounded(self.values[each.quantity]) for each in products}


@dataclass(frozen=True, eq=False)
class Correction:
    """All that a writer needs."""

    products: list[Product]
    sweeps: Sequence[CorrectedSweep]
    """In the order of the volume's sweeps."""
    keep_raw: bool
    provenance: str
    created: str
    summary: str
    site: Site
    """With the profile's position where the file has none."""
    roles: Mapping[Role, str]
    output_format: str
    odim_source: str
    odim_version: str

    @property
    def dropped(self) -> list[str]:
        return [product.name for product in self.products if product.replaces and not self.keep_raw]

    def new_names(self, names: Collection[str]) -> dict[str, str]:
        """The input's fields that must give way, and the names that they take."""
        taken, moves = {*names, *(product.name for product in self.products)}, {}
        for product in self.products:
            if product.name in names and product.name not in self.dropped:
                moves[product.name] = product.name + "_raw"
        for name in [*moves.values()]:
            if name in names:
                moves[name] = next(
                    free for count in range(2, len(taken) + 3) if (free := f"{name}{count}") not in taken
                )
        return dict(reversed(moves.items()))


def products_for(
    corrected: Mapping[Role, str], diagnostics: Collection[str], flags: Sequence[Flag], *, add: bool
) -> list[Product]:
    """``corrected`` names the field of each role that a step changes."""
    products = [
        Product(role, ADDED_NAMES[role][0] if add else name, DECIBELS, replaces=not add)
        for role, name in corrected.items()
        if not add or role in ADDED_NAMES
    ]
    products += [Product(name, f"qc_{name}", each[0]) for name, each in _DIAGNOSTICS.items() if name in diagnostics]
    return [*products, Product("flags", "qc_flags", Packing(max(flags).dtype), flags=flags)]
