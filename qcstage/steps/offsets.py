"""An offset is measured minus true, and is subtracted."""

from qcstage.steps.step import Changes, Step


class ZdrOffset(Step):
    needs = ("zdr",)
    corrects = ("zdr", "dbz_v")

    def apply(self, changes: Changes) -> None:
        changes.zdr_db -= self.number("offset_db")


class ZOffset(Step):
    needs = ("dbz",)
    corrects = ("dbz", "dbz_v")

    def apply(self, changes: Changes) -> None:
        changes.dbz_db -= self.number("offset_db")
