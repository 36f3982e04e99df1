"""The offsets of ZDR and Z. An offset is measured minus true, and is subtracted."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar

from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Idle, OneOf, Sources, Table, key
from qcstage.registry import STATIC, sources_for
from qcstage.steps.base import SOURCES_DESCRIPTION, Step, StepResult
from qcstage.volume.broken_moments import MOST_STATIC_ZDR_DB
from qcstage.volume.correction import FieldsAtEcho, SweepCorrection
from qcstage.volume.facts import RadarFacts
from qcstage.volume.plan import StepRecord

_ZERO_IS_UNKNOWN = "Whether a `static_db` of 0 stands for an offset that nobody measured, in the stated errors."


def _idle_offset_keys(sources: Sequence[str], profile: Profile) -> Iterator[Idle]:
    if STATIC not in sources:
        yield ("static_db",), 'the step\'s sources lack "static"'
    if sources == [STATIC] and not profile.store.path:
        yield ("max_abs_db",), 'it limits measured offsets, and the only source is "static"'


class ZdrOffsetTable(Table):
    """Subtraction of the radar's offset from ZDR."""

    sources: Sources[Annotated[str, OneOf(*sources_for("zdr_offset"), STATIC)]] = key([STATIC], SOURCES_DESCRIPTION)
    static_db: float | None = key(
        None, "ZDR offset of the source `static`, as measured minus true.", -MOST_STATIC_ZDR_DB, MOST_STATIC_ZDR_DB
    )
    zero_is_unknown: bool = key(False, _ZERO_IS_UNKNOWN)
    max_abs_db: float = key(5.0, "Largest usable estimate of the ZDR offset.", 0)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        return _idle_offset_keys(self.sources, profile)


class ZOffsetTable(Table):
    """Subtraction of the radar's offset from Z."""

    sources: Sources[Annotated[str, OneOf(*sources_for("z_offset"), STATIC)]] = key([STATIC], SOURCES_DESCRIPTION)
    static_db: float | None = key(None, "Z offset of the source `static`, as measured minus true.", -40, 40)
    zero_is_unknown: bool = key(False, _ZERO_IS_UNKNOWN)
    max_abs_db: float = key(12.0, "Largest usable estimate of the Z offset.", 0)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        return _idle_offset_keys(self.sources, profile)


class Offset(Step):
    """What the two offsets share."""

    name: ClassVar[str]
    moment: ClassVar[str]
    table_type: ClassVar[type[ZdrOffsetTable | ZOffsetTable]]
    value_names = ("offset_db",)

    @classmethod
    def plausible_limit(cls, table: ZdrOffsetTable | ZOffsetTable) -> float:
        return table.max_abs_db

    @classmethod
    def static_value(cls, profile: Profile, radar: RadarFacts) -> float:
        static_db = profile.table_or_defaults(cls.table_type).static_db
        if static_db is None:
            raise NoEvidenceError(f"{cls.name}.static_db is not set")
        return static_db

    @classmethod
    def describe(cls, record: StepRecord) -> list[str]:
        offset_db = record["values"]["offset_db"] or 0.0
        if record["source"] == STATIC and not offset_db:
            return [f"{cls.moment} was left as it is, because no offset was measured and {cls.name}.static_db is 0."]
        done = "added" if offset_db < 0 else "subtracted"
        return [f"{cls.moment} had an offset of {offset_db:+.2f} dB, so {abs(offset_db):.2f} dB was {done}."]


class ZdrOffset(Offset):
    name, moment, title, table_type = "zdr_offset", "ZDR", "ZDR offset", ZdrOffsetTable
    quantity, value_format = ZDR_OFFSET, "{:+.2f} dB"
    needs = ("zdr",)
    corrects = ("zdr", "dbz_v")

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        return StepResult(
            [sweep.plus(zdr_db=-self.number("offset_db")).uncertain_by(zdr_db=self.stderr) for sweep in before],
            self.record,
        )

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[float, float]:
        return 0.0, -(record["values"]["offset_db"] or 0.0)


class ZOffset(Offset):
    name, moment, title, table_type = "z_offset", "Z", "Z offset", ZOffsetTable
    quantity, value_format = Z_OFFSET, "{:+.1f} dB"
    needs = ("dbz",)
    corrects = ("dbz", "dbz_v")

    def correct(self, before: Sequence[SweepCorrection]) -> StepResult:
        return StepResult(
            [sweep.plus(dbz_db=-self.number("offset_db")).uncertain_by(self.stderr) for sweep in before], self.record
        )

    @classmethod
    def claimed_db(cls, record: StepRecord, fields: FieldsAtEcho) -> tuple[float, float]:
        return -(record["values"]["offset_db"] or 0.0), 0.0
