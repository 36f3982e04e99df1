"""What the steps do to one sweep, and the values that the output then holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray
from qcstage.science.gates import Gates, GateValues
from qcstage.volume.analysis import AnalysedSweep, Analysis
from qcstage.volume.echo import Flag, shifted
from qcstage.volume.moments import CORRECTED_ROLES, Role

FieldsAtEcho = Mapping[str, FloatArray]
"""What an output holds at one sweep's echo gates, by quantity: a corrected moment's role, a diagnostic, or "flags"."""

MASKED = "masked:"
"""With a field's name behind it, the quantity of a moment that is censored and not corrected."""

# These hold their last value between and behind the echoes.
_HELD = ("pia", "pida", "phidp")


@dataclass(frozen=True, eq=False)
class SweepCorrection:
    """What the steps so far have done to one sweep. Each array has one value for each gate of the echo."""

    analysed: AnalysedSweep
    flags: IntArray
    dbz_db: FloatArray | float = 0.0
    """What is added to the measured Z."""
    zdr_db: FloatArray | float = 0.0
    uncorrected_db: FloatArray | float = 0.0
    """A loss of Z that is known, but too large to be added."""
    path_losses_db: tuple[GateValues, ...] = ()
    """Each loss of Z along the rays. It holds from each of its gates on, so it also tells what an empty gate lost."""
    path_errors_db: tuple[GateValues | float, ...] = ()
    """The errors of Z that hold at the empty gates too: along the rays like a loss, or in the whole sweep."""
    diagnostics: Mapping[str, FloatArray] = field(default_factory=dict)
    between: Mapping[str, GateValues] = field(default_factory=dict)
    """What a diagnostic, or the flags, hold at the gates without an echo."""
    variances_db2: tuple[FloatArray | float, FloatArray | float] = (0.0, 0.0)
    """Of what is added to Z and to ZDR. A step need add its part only under `output.quality`."""

    @property
    def is_censored(self) -> bool:
        """Whether `censor` has run."""
        return "echo_class" in self.diagnostics

    def plus(self, dbz_db: FloatArray | float = 0.0, zdr_db: FloatArray | float = 0.0) -> "SweepCorrection":
        return replace(self, dbz_db=self.dbz_db + dbz_db, zdr_db=self.zdr_db + zdr_db)

    def uncertain_by(self, dbz_db: FloatArray | float = 0.0, zdr_db: FloatArray | float = 0.0) -> "SweepCorrection":
        errors_db = self.path_errors_db if isinstance(dbz_db, np.ndarray) else (*self.path_errors_db, dbz_db)
        variances_db2 = self.variances_db2[0] + dbz_db**2, self.variances_db2[1] + zdr_db**2
        return replace(self, variances_db2=variances_db2, path_errors_db=errors_db)

    def with_path_error(self, error_db: GateValues) -> "SweepCorrection":
        sweep = self.uncertain_by(error_db.gates.hold_at(error_db.values, self.analysed.echo.gates()))
        return replace(sweep, path_errors_db=(*self.path_errors_db, error_db))

    def with_path_loss(self, loss_db: GateValues) -> "SweepCorrection":
        return replace(self, path_losses_db=(*self.path_losses_db, loss_db))

    def with_flag(self, flag: Flag, where: BoolArray) -> "SweepCorrection":
        return replace(self, flags=self.flags | where.view(np.int8) * flag.dtype.type(flag))

    def with_diagnostics(self, **values: FloatArray) -> "SweepCorrection":
        return replace(self, diagnostics={**self.diagnostics, **values})

    def with_values_between(self, **values: GateValues) -> "SweepCorrection":
        return replace(self, between={**self.between, **values})

    def best_estimate(self, role: Literal["dbz", "zdr"], chosen: BoolArray) -> FloatArray:
        """The true Z or ZDR at some gates, as far as the steps so far know it."""
        added_db = self.zdr_db if role == "zdr" else self.dbz_db + self.uncorrected_db
        measured = self.analysed.echo.get(role)[chosen]
        return shifted(measured, added_db[chosen] if isinstance(added_db, np.ndarray) else added_db)

    def field(self, quantity: str) -> GateValues:
        """An output field, in the form that fills a whole sweep."""
        if quantity.startswith(MASKED):
            whole = self._masked(quantity)
            gates = Gates.where(~np.isnan(whole))
            return GateValues(gates, gates.take(whole))
        gates = self.analysed.echo.gates()
        return GateValues(gates, self.values(quantity), quantity in _HELD, self.between.get(quantity))

    def values(self, quantity: str) -> FloatArray:
        """An output field at the gates of the echo."""
        if quantity.startswith(MASKED):
            return np.asarray(self._masked(quantity).take(self.analysed.echo.index))
        for role in CORRECTED_ROLES:
            if role == quantity:
                added_db = added_to_db(role, self.dbz_db, self.zdr_db)
                return self._without_censored(np.asarray(self.analysed.echo.get(role) + added_db, np.float32))
        if quantity == "kdp":
            return self._without_censored(self.diagnostics[quantity])
        return self.flags if quantity == "flags" else self.diagnostics[quantity]

    def _without_censored(self, values: FloatArray) -> FloatArray:
        return np.where(Flag.CENSORED.set_in(self.flags), np.float32(np.nan), values) if self.is_censored else values

    def _masked(self, quantity: str) -> FloatArray:
        """The whole sweep, since such a moment may have values outside the echo."""
        whole = np.array(self.analysed.sweep.read_or_missing(quantity.removeprefix(MASKED)), np.float32, order="C")
        whole.put(self.analysed.echo.index[Flag.CENSORED.set_in(self.flags)], np.nan)
        return whole


def added_to_db(role: Role, dbz_db: FloatArray | float, zdr_db: FloatArray | float) -> FloatArray | float:
    """A vertical Z is corrected so that Zh − Zv = ZDR still holds."""
    return dbz_db if role == "dbz" else zdr_db if role == "zdr" else dbz_db - zdr_db


def no_corrections(analysis: Analysis) -> list[SweepCorrection]:
    return [SweepCorrection(sweep, sweep.echo.flags) for sweep in analysis.sweeps]
