"""The profiles that a user would start from with the real volumes."""

from validation.real_volumes import WAVELENGTHS_CM

EXAMPLES = (
    ("nuist", "rain/nuist_rhi.nc"),
    ("monte_lema", "rain/monte_lema_hail.nc"),
    ("monte_lema", "rain/monte_lema_volume/*U.00[1-4].nc"),
    ("dwd", "birdbath/dwd_hohenpeissenberg.h5"),
    ("beijing_x", "rain/boxpol.mvol"),
    ("beijing_x", "rain/mxpol_rhi.nc"),
    ("beijing_x", "rain/albert_head.h5"),
)
"""Each bundled example with the volumes that it fits. No real file is of FMI's radar."""


def drafted(cli, pattern, parts):
    """What `init` drafts, filled in as a user would: the wavelength, two known offsets, KDP and the quality."""
    text = cli("init", *parts).out
    if pattern in WAVELENGTHS_CM:
        text = text.replace("# wavelength_cm = 5.3", f"wavelength_cm = {WAVELENGTHS_CM[pattern]}")
    text = text.replace('["static"]\nstatic_db = 0.0', '["static"]\nstatic_db = -1.5')
    text = text.replace("static_db = 0.0", "static_db = 0.3")
    return text + "[output]\nquality = true\n" + "kdp = true\n" * ("\n[attenuation]" in text)
