"""The limits of the checks for sick moments, chosen by rule from some radars so that another radar can score them.

A limit lies as far beyond the most extreme sound volume as that volume lies from the median one. An error is the rms
of what the sound volumes show.
"""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from qcstage.volume import broken_moments, residuals, stretches
from qcstage.volume.correction import no_corrections

# Each limit: its module, its name and its key, and a strict and a lenient value between which a volume's own is sought.
LIMITS = {
    (broken_moments, "_LEAST_RHOHV", None): (1.0, 0.7),
    (broken_moments, "_LEAST_BEST_RHOHV", None): (1.0, 0.7),
    (broken_moments, "_SOUND_BEST_RHOHV", None): (1.0, 0.7),
    (broken_moments, "_MOST_RHOHV", None): (0.95, 1.2),
    (broken_moments, "_NOISY_STEPS", "dbz"): (0.2, 20.0),
    (broken_moments, "_NOISY_STEPS", "snr"): (0.2, 20.0),
    (broken_moments, "_NOISY_STEPS", "zdr"): (0.02, 3.0),
    (broken_moments, "_NOISY_STEPS", "phidp"): (0.1, 30.0),
    (broken_moments, "_LEAST_BEST_SNR_DB", None): (80.0, 0.0),
    (broken_moments, "_BRIGHTEST_PURE_DBZ", None): (10.0, 80.0),
    (broken_moments, "_LEAST_AT_100_KM_DBZ", None): (50.0, -30.0),
    (residuals, "_MOST_GROWTH_SHARE", None): (0.25, 12.0),
}
EVEN, SMOOTH = (stretches, "_EVEN_STEP_DB", None), (stretches, "_SMOOTH_STEP_DEG", None)
ZDR_ERROR, Z_ERROR = (residuals, "_RAIN_ERROR_DB", None), (residuals, "_RELATION_ERRORS_DB", True)


@contextmanager
def in_force(values):
    with ExitStack() as stack:
        for (module, name, key), value in values.items():
            own = patch.object(module, name, value) if key is None else patch.dict(getattr(module, name), {key: value})
            stack.enter_context(own)
        yield


def faults(analysis):
    return [*analysis.faults, *filter(None, [broken_moments.low_rhohv_doubt(analysis.fields, analysis.stretches)])]


def _is_sick(analysis, limit, value):
    fields, sample = analysis.fields, analysis.stretches
    with in_force({limit: value}):
        if limit[0] is residuals:
            return bool(residuals.odd_zdr_growth(analysis, no_corrections(analysis)))
        return bool(
            broken_moments.broken_moments(fields, sample)
            or broken_moments.low_rhohv_doubt(fields, sample)
            or any(broken_moments.broken_in_sweeps(fields, sample, [own.echo for own in analysis.sweeps]))
        )


def shown_by(analysis):
    """The strictest value of each limit that this volume passes, its steps in rain, and its residuals."""
    shown = {}
    for limit, (strict, lenient) in LIMITS.items():
        if _is_sick(analysis, limit, strict):
            for _ in range(8):
                middle = (strict + lenient) / 2
                strict, lenient = (middle, lenient) if _is_sick(analysis, limit, middle) else (strict, middle)
            shown[limit] = lenient
    if zdr := residuals.zdr_residual(analysis, no_corrections(analysis)):
        sample = analysis.stretches
        rain = sample.is_pure & sample.is_whole & (sample.middle("dbz") > stretches.STRETCH_DBZ)
        for limit, role in ((EVEN, "dbz"), (SMOOTH, "phidp")):
            if np.isfinite(steps := sample.step(role)[rain]).any():
                shown[limit] = float(np.nanmedian(steps))
        if not zdr.is_plain:
            shown[ZDR_ERROR] = zdr.value_db
        if z := residuals.z_residual(analysis, no_corrections(analysis), zdr):
            shown[Z_ERROR] = z.value_db
    return shown


def chosen(volumes):
    """From what `shown_by` gave for each."""
    values = {}
    for limit in (*LIMITS, EVEN, SMOOTH, ZDR_ERROR, Z_ERROR):
        own = np.array([shown[limit] for shown in volumes if limit in shown])
        strict, lenient = LIMITS.get(limit, (0, 1))
        extreme = own.max() if lenient > strict else own.min()
        values[limit] = float(
            np.sqrt(np.mean(own**2)) if limit in (ZDR_ERROR, Z_ERROR) else 2 * extreme - np.median(own)
        )
    return values
