"""What obstacles take from the rays of one sweep."""

from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import FloatArray
from qcstage.science.gates import Gates

# Sources of calibration leave out the gates that have lost more.
# Judgement: the correction of a larger loss is too rough for them.
CLEAR_DB = 1.0

# Design: this only keeps a clear ray from a division by zero. It is the step in which a loss is recorded.
_LEAST_RAY_LOSS_DB = 0.01


@dataclass(frozen=True, eq=False)
class SweepBlockage:
    steps: Gates
    """The gates at which the loss changes."""
    loss_db: FloatArray
    """The two-way loss of Z from each of those gates on."""
    stderr_db: FloatArray
    """For each ray, of the loss at its end."""
    zdr_bias_db: FloatArray
    """For each ray."""
    zdr_stderr_db: FloatArray

    @property
    def ray_loss_db(self) -> FloatArray:
        return self.steps.last(self.loss_db)

    def loss_at(self, gates: Gates) -> FloatArray:
        return self.steps.hold_at(self.loss_db, gates)

    @property
    def step_stderr_db(self) -> FloatArray:
        """Of ``loss_db``."""
        share = self.stderr_db / np.maximum(self.ray_loss_db, _LEAST_RAY_LOSS_DB)
        return self.loss_db * self.steps.per_gate(share)

    def undone(self, dbz: FloatArray) -> FloatArray:
        """A whole sweep of Z as sources may use it: corrected where the loss is small, and missing elsewhere."""
        return np.asarray(dbz + self.steps.hold(np.where(self.loss_db > CLEAR_DB, np.float32(np.nan), self.loss_db)))
