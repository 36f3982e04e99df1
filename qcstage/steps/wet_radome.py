"""The loss in the water on the radome."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np

from qcstage.common.quantities import RADOME_LOSS
from qcstage.profile.table import Idle, NonEmptyStr, OneOf, Sources, Table, key
from qcstage.registry import sources_for
from qcstage.science.arrays import FloatArray, IntArray
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.gates import Gates, GateValues
from qcstage.steps.base import SOURCES_DESCRIPTION, Step, StepResult
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.echo import Flag
from qcstage.volume.plan import StepRecord


class WetRadomeTable(Table):
    """Correction for water on the radome."""

    sources: Sources[Annotated[str, OneOf(*sources_for("wet_radome"))]] = key(["model"], SOURCES_DESCRIPTION)
    max_loss_db: float = key(10.0, "Largest usable estimate of the radome's loss.", 0)
    scale: float = key(1.0, "Factor on the model's loss; 0.35 matches the figures of Wang et al. 2020.", 0, 10)
    gauge: NonEmptyStr | None = key(
        None, "CSV series of the rain rate at the site. Without it, Z near the radar serves."
    )
    max_gap_hours: float = key(1.0, "Longest time from a volume to a row of the gauge's series.", 0)
    water_temperature_c: float = key(20.0, "Temperature of the water on the radome.", -10, 50)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        if not self.gauge:
            yield ("max_gap_hours",), "wet_radome.gauge is not set"


class WetRadome(Step):
    title, table_type = "Radome loss", WetRadomeTable
    quantity, value_names, value_format = RADOME_LOSS, ("loss_db",), "{:.1f} dB"
    needs = ("dbz",)
    corrects = ("dbz", "dbz_v")

    @classmethod
    def plausible_limit(cls, table: WetRadomeTable) -> float:
        return table.max_loss_db

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        return [f"{record['values']['loss_db']:.2f} dB was added to Z for the water on the radome."]

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        loss_db = self.number("loss_db")

        def of_sweep(sweep: SweepCorrection) -> SweepCorrection:
            rays = Gates.first_of_each_ray(sweep.analysed.sweep.shape)
            sweep = sweep.with_path_loss(GateValues(rays, np.full(rays.size, loss_db, np.float32)))
            return sweep.plus(dbz_db=_at_gates_db(loss_db, sweep.flags)).uncertain_by(self.stderr)

        return StepResult([of_sweep(sweep) for sweep in before], self.record)

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[FloatArray, float]:
        return _at_gates_db(record["values"]["loss_db"] or 0.0, fields["flags"]), 0.0


def _at_gates_db(loss_db: float, flags: IntArray) -> FloatArray:
    """The sun's signal crosses the radome once."""
    two_way_db = np.asarray(loss_db, np.float32)
    return np.where(Flag.SUN.set_in(flags), one_way_db(two_way_db), two_way_db)
