"""Measures of error."""

import numpy as np


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))
