"""A source that qcstage does not have."""

import numpy as np

from qcstage.common.quantities import ZDR_OFFSET
from qcstage.profile.table import Table, key
from qcstage.sources.base import Source
from qcstage.sources.evidence import Estimate, Evidence


class MeanZdrTable(Table):
    true_db: float = key(0.0, "This is the true ZDR of whatever the radar sees.")


class MeanZdr(Source[MeanZdrTable]):
    name, title, table_type = "mean_zdr", "the mean of all ZDR", MeanZdrTable
    needs, gives = ("zdr",), (ZDR_OFFSET,)

    def observe(self, analysis):
        zdr_db = analysis.fields.read(analysis.volume.sweeps[0], "zdr")
        yield Evidence(analysis.volume.start_s, "", {"zdr_db": float(zdr_db.mean())})

    def summarise(self, evidence):
        mean_db = np.mean([each.data["zdr_db"] for each in evidence])
        return [Estimate(ZDR_OFFSET, mean_db - self.table.true_db, 0.05, len(evidence))]
