"""The stage that verifies: every sweep is checked against the record, and one is read back from the output."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from qcstage.common.threads import in_threads
from qcstage.errors import MismatchError
from qcstage.io.writers.products import CorrectedVolume, Product, ReadBack
from qcstage.pipeline.provenance import Provenance, to_json
from qcstage.profile import Profile
from qcstage.science.arrays import FloatArray
from qcstage.steps.base import step_class
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection, added_to_db
from qcstage.volume.echo import Echo, Flag
from qcstage.volume.moments import CORRECTED_ROLES, MOMENTS
from qcstage.volume.plan import StepRecord

# Design: a corrected moment and its two losses are each stored to 0.004 dB, and the stored values end at 256 dB.
_STORED_DB, _LARGEST_DB = 0.015, 255.0


@contextmanager
def naming_the_volume(label: str) -> Iterator[None]:
    """Makes a whole message of a ``MismatchError``."""
    try:
        yield
    except MismatchError as error:
        raise MismatchError(
            f"{label}: not written, because the output would not hold what its record says: {error}; "
            "this is a fault of qcstage, so please report it with the volume and the profile"
        ) from error


def verify(read_back: ReadBack, corrected: CorrectedVolume, provenance: Provenance, profile: Profile) -> None:
    """Raises ``MismatchError``.

    A step's fault may lie in any sweep, so all are checked as they were computed. A writer treats all sweeps alike, so
    one is read back: that with the largest correction, where a fault shows best.
    """
    applied = [step for step in provenance["steps"] if step["status"] == "applied"]

    def require_recorded(sweep: SweepCorrection, fields: FieldsAtEcho) -> None:
        _require_claimed(applied, sweep.analysed.echo, fields, has_dbz_v=profile.output.fields == "replace")
        for step in applied:
            step_class(step["name"]).verify(step, sweep.analysed, fields, profile)

    in_threads(lambda sweep: require_recorded(sweep, _computed(sweep, corrected.products)), corrected.sweeps)
    if read_back.provenance != to_json(provenance):
        raise MismatchError("it holds another record")
    number = max(range(len(corrected.sweeps)), key=lambda number: _size_of(corrected.sweeps[number]))
    sweep = corrected.sweeps[number]
    written = {
        product.quantity: _at_echo(product, read_back.field(number, product), sweep) for product in corrected.products
    }
    require_recorded(sweep, written)


def _computed(sweep: SweepCorrection, products: Sequence[Product]) -> FieldsAtEcho:
    """The fields at the echo, once each is found within its range, there and between the echoes."""
    fields = {product.quantity: sweep.values(product.quantity) for product in products}
    for product in products:
        between = sweep.between.get(product.quantity)
        for values in (fields[product.quantity], *([between.values] if between else ())):
            _require_range(product, values)
            if product.quantity == "quality" and np.isnan(values).any():
                raise MismatchError(f"{product.name} is missing at some gates")
    analysed = sweep.analysed
    if "kdp" in fields and analysed.knots and analysed.weather.any() and np.isnan(sweep.diagnostics["kdp"]).all():
        raise MismatchError("a sweep has weather with a phase, but its qc_kdp is empty")
    return fields


def _size_of(sweep: SweepCorrection) -> tuple[bool, float, int]:
    n_gates = sweep.analysed.echo.index.size
    return n_gates > 0, sum(float(np.max(np.abs(added), initial=0)) for added in (sweep.dbz_db, sweep.zdr_db)), n_gates


def _require_range(product: Product, values: FloatArray) -> None:
    if product.flags:
        if (values & ~product.packing.dtype.type(sum(product.flags))).any():
            raise MismatchError(f"{product.name} has bits that it does not list")
    elif (outside := (values < product.limits[0] - _STORED_DB) | (values > product.limits[1] + _STORED_DB)).any():
        raise MismatchError(
            f"{product.name} holds {values[outside][0]:.2f}, which is not from {product.limits[0]:g} "
            f"to {product.limits[1]:g}"
        )


def _at_echo(product: Product, values: FloatArray, sweep: SweepCorrection) -> FloatArray:
    """Of a field that was read back. It must hold each value at its own gate, and no moment where there is no echo."""
    _require_range(product, values)
    at_echo = values.reshape(-1).take(sweep.analysed.echo.index)
    if product.is_code:
        is_same = np.array_equal(at_echo, sweep.values(product.quantity))
    else:
        computed = product.packing.rounded(sweep.values(product.quantity))
        is_same = np.allclose(product.packing.rounded(at_echo), computed, 0, product.packing.scale, equal_nan=True)
    if not is_same:
        raise MismatchError(f"{product.name} does not hold the values that were computed")
    if product.quantity in CORRECTED_ROLES and np.isfinite(values).sum() != np.isfinite(at_echo).sum():
        raise MismatchError(f"{product.name} has gained gates")
    return at_echo


def _require_claimed(steps: Sequence[StepRecord], echo: Echo, fields: FieldsAtEcho, *, has_dbz_v: bool) -> None:
    """At every gate, corrected less measured must be what the steps' records and the `qc_` fields add up to."""
    claims = [step_class(step["name"]).claimed_db(step, fields) for step in steps]
    dbz_db, zdr_db = sum(claim[0] for claim in claims), sum(claim[1] for claim in claims)
    censored = any(step["name"] == "censor" for step in steps) and Flag.CENSORED.set_in(fields["flags"])
    for role in (role for role in CORRECTED_ROLES if role in echo.values and (has_dbz_v or role != "dbz_v")):
        # A moment that is not written goes out as it was measured.
        measured, held = echo.values[role], fields.get(role, echo.values[role])
        if (np.isnan(held) != np.isnan(measured) | censored).any():
            raise MismatchError(f"the {MOMENTS[role].title} has lost or gained gates")
        off_db = np.abs(held - measured - added_to_db(role, dbz_db, zdr_db))
        if (wrong := off_db > _STORED_DB).any() and (wrong := wrong & (np.abs(held) < _LARGEST_DB)).any():
            raise MismatchError(f"the {MOMENTS[role].title} differs from it by up to {off_db[wrong].max():.2f} dB")
