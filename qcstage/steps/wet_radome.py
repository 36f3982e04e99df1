"""The loss in the water on the radome."""

import numpy as np

from qcstage.io.products import Flag
from qcstage.science.attenuation import one_way_db
from qcstage.steps.step import Changes, Step


class WetRadome(Step):
    needs = ("dbz",)
    corrects = ("dbz", "dbz_v")

    def apply(self, changes: Changes) -> None:
        loss_db = np.asarray(self.number("loss_db"), np.float32)
        changes.dbz_db = changes.dbz_db + np.where(changes.flagged(Flag.SUN), one_way_db(loss_db), loss_db)
