"""The fields that qcstage writes, for files and Radar objects alike."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcstage.io.netcdf import marks
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.echoes.classes import EchoClass
from qcstage.volume.correction import MASKED, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.model import Instrument, Site
from qcstage.volume.moments import CORRECTED_ROLES, KDP_STANDARD_NAME, MOMENTS, Role
from qcstage.volume.packing import DECIBELS, Packing, output_packing
from qcstage.volume.plan import StepRecord

ADDED_NAMES = {
    "dbz": ("corrected_reflectivity", "corrected_equivalent_reflectivity_factor"),
    "zdr": ("corrected_differential_reflectivity", "corrected_log_differential_reflectivity_hv"),
}


@dataclass(frozen=True)
class _Diagnostic:
    long_name: str
    units: str
    limits: tuple[float, float] = (0, math.inf)
    standard_name: str | None = None


# Standard: the limits follow from what each quantity is. A loss or an error is never negative.
_DIAGNOSTICS = {
    "pia": _Diagnostic("Two-way path-integrated attenuation", "dB"),
    "pida": _Diagnostic("Two-way path-integrated differential attenuation", "dB"),
    "phidp": _Diagnostic("Propagation phase in liquid rain", "degrees"),
    "kdp": _Diagnostic("One-way specific differential phase", "degrees/km", (-math.inf, math.inf), KDP_STANDARD_NAME),
    "blockage": _Diagnostic("Two-way loss of reflectivity by beam blockage", "dB"),
    "blockage_zdr": _Diagnostic("Bias of differential reflectivity by direction", "dB", (-math.inf, math.inf)),
    "dbz_stderr": _Diagnostic("Standard error of the correction of reflectivity", "dB"),
    "zdr_stderr": _Diagnostic("Standard error of the correction of differential reflectivity", "dB"),
    "quality": _Diagnostic("Quality index, from 0 for worthless to 1", "1", (0, 1)),
}

# The moments that each quality field tells of.
_QUALIFIED: dict[str, tuple[Role, ...]] = {
    "quality": ("dbz", "dbz_v"),
    "dbz_stderr": ("dbz",),
    "zdr_stderr": ("zdr",),
    "echo_class": CORRECTED_ROLES,
    "flags": CORRECTED_ROLES,
}

# Design: a moment that is only masked keeps its values, whatever their range.
_EXACT = Packing(np.dtype(np.float32), missing=(-9999.0,))

# The profile's values that replace those of a converted input, if they differ by more than `init` rounds them.
# Design: the other values depend on the pulse or on a convention, so one number of the profile can't replace them.
_OVERRIDDEN = {"wavelength_cm": 0.001, "beamwidth_h_deg": 0.001, "beamwidth_v_deg": 0.001, "antenna_gain_db": 0.01}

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
    qualifies: Sequence[str] = ()
    """The fields that it is a quality field of."""
    qualifiers: Sequence[str] = ()
    """Its own quality fields."""

    @property
    def limits(self) -> tuple[float, float]:
        """Of its values. A moment has none, since it is checked against the measured one."""
        return _DIAGNOSTICS[self.quantity].limits if self.quantity in _DIAGNOSTICS else (-math.inf, math.inf)

    @property
    def is_code(self) -> bool:
        """Whether it holds bits or classes, which are stored as they are and are never missing."""
        return not self.packing.missing

    @property
    def is_masked_copy(self) -> bool:
        return self.quantity.startswith(MASKED)

    def encode(self, values: FloatArray) -> IntArray:
        if self.is_masked_copy:
            return np.where(np.isnan(values), np.float32(self.packing.missing[0]), values)
        return values if self.is_code else self.packing.encode(values)

    def attributes(self, of_replaced: Mapping[str, Any]) -> dict[str, Any]:
        if self.flags:
            own = {
                "long_name": "qcstage quality flags",
                "units": "1",
                "flag_masks": np.array(self.flags, self.packing.dtype),
                "flag_meanings": " ".join(str(flag.name).lower() for flag in self.flags),
            }
        elif self.is_code:
            own = {
                "long_name": "qcstage class of the echo",
                "units": "1",
                "flag_values": np.array(list(EchoClass), self.packing.dtype),
                "flag_meanings": " ".join(kind.name.lower() for kind in EchoClass),
            }
        elif self.quantity in _DIAGNOSTICS:
            diagnostic = _DIAGNOSTICS[self.quantity]
            own = {"long_name": diagnostic.long_name, "units": diagnostic.units}
            own |= {"standard_name": diagnostic.standard_name} if diagnostic.standard_name else {}
        elif self.replaces:
            own = {key: each for key, each in of_replaced.items() if key not in _NOT_INHERITED and key[0] != "_"}
        else:
            moment = next(each for role, each in MOMENTS.items() if role == self.quantity)
            own = {
                "long_name": f"Corrected {moment.title}",
                "standard_name": ADDED_NAMES[self.quantity][1],
                "units": moment.units,
            }
        if self.qualifies:
            own |= marks.qualifying(self.qualifies)
        if self.qualifiers:
            own[marks.ANCILLARY] = marks.with_ancillaries(own, self.qualifiers)
        return own | {marks.ADDED: "true"}


@dataclass(frozen=True, eq=False)
class CorrectedVolume:
    """What the steps have made of a volume, with all that a writer needs."""

    products: list[Product]
    sweeps: Sequence[SweepCorrection]
    """In the order of the volume's sweeps."""
    steps: Sequence[StepRecord]
    """Of all steps, without the figures that describe the output."""
    warnings: Sequence[str]
    uses_freezing_level: bool
    keep_raw: bool
    site: Site
    """With the profile's position where the file has none."""
    roles: Mapping[Role, str]
    odim_source: str
    odim_version: str
    odim_empty_groups: bool
    given: Instrument
    """What the profile says of the radar."""
    given_site: Site
    """NaN where the profile is silent."""

    def given_for(self, measured: Instrument, *, overrides: bool) -> Instrument:
        """The profile's values that the input lacks and, if the profile ``overrides`` it, those that differ."""

        def is_taken(name: str, value: float | None, own: float | None) -> bool:
            if value is None or own is None:
                return own is None
            return overrides and name in _OVERRIDDEN and not math.isclose(value, own, abs_tol=_OVERRIDDEN[name])

        values = vars(self.given).items()
        return Instrument(**{name: value for name, value in values if is_taken(name, value, getattr(measured, name))})

    @property
    def measured_ties(self) -> dict[str, list[str]]:
        """The quality fields of each moment that goes out as it was measured."""
        ours = {product.name for product in self.products}
        names = dict.fromkeys(name for product in self.products for name in product.qualifies if name not in ours)
        return {name: _qualifiers(name, self.products) for name in names}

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


@dataclass(frozen=True)
class OutputRecord:
    """What an output says of its run."""

    provenance: str
    created: str
    summary: str
    """For the attribute `history`."""


@dataclass(frozen=True)
class ReadBack:
    """An output, as its readers will find it."""

    provenance: str | None
    field: Callable[[int, Product], FloatArray]
    """Gives the field of the sweep with a number: floats with NaN for missing, or the bits of the flags."""


Target = Callable[[CorrectedVolume, OutputRecord], AbstractContextManager[ReadBack]]
"""It writes an output on entry, where no user sees it yet, and publishes it on a clean exit."""


@contextmanager
def in_memory(corrected: CorrectedVolume, record: OutputRecord) -> Iterator[ReadBack]:
    """The target of a simulated volume, which has no output."""
    yield ReadBack(record.provenance, lambda number, product: whole_sweep(corrected.sweeps[number], product))


def whole_sweep(sweep: SweepCorrection, product: Product) -> FloatArray:
    """As an object in memory holds it: float32 with NaN for missing, or the bits of the flags."""
    values = sweep.field(product.quantity).sweep(0 if product.is_code else np.nan)
    return values.astype(product.packing.dtype if product.is_code else np.float32, copy=False)


def products_for(
    roles: Mapping[Role, str],
    corrected: Collection[Role],
    diagnostics: Collection[str],
    flags: Sequence[Flag],
    masked: Sequence[str],
    *,
    add: bool,
) -> list[Product]:
    """``corrected`` lists the roles that a step changes, and ``masked`` the fields that are only censored."""
    products = [
        Product(role, ADDED_NAMES[role][0] if add else roles[role], DECIBELS, replaces=not add)
        for role in CORRECTED_ROLES
        if role in roles and role in corrected and (not add or role in ADDED_NAMES)
    ]
    names = {str(role): name for role, name in roles.items()} | {product.quantity: product.name for product in products}
    products += [Product(MASKED + name, name, _EXACT, replaces=True) for name in masked]
    products += [Product(name, f"qc_{name}", output_packing(name)) for name in _DIAGNOSTICS if name in diagnostics]
    products += [Product("echo_class", "qc_echo_class", Packing(np.dtype(np.int8)))] * ("echo_class" in diagnostics)
    products += [Product("flags", "qc_flags", Packing(max(flags).dtype), flags=flags)]
    products = [
        replace(product, qualifies=[names[role] for role in _QUALIFIED.get(product.quantity, ()) if role in names])
        for product in products
    ]
    return [replace(product, qualifiers=_qualifiers(product.name, products)) for product in products]


def _qualifiers(name: str, products: Sequence[Product]) -> list[str]:
    return [product.name for product in products if name in product.qualifies]
