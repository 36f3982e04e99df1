"""Every real volume, as a glob of its parts, and the profiles that a user would start from."""

# The sweeps of the clutter volumes and of the network's hour are alike, so one volume stands for each radar.
VOLUMES = (
    *(f"rain/{name}" for name in ("nuist_rhi.nc", "monte_lema_hail.nc", "jma_okinawa_*", "albert_head.h5")),
    *(f"rain/{name}" for name in ("boxpol.mvol", "mxpol_rhi.nc", "surgavere.RAW", "corozal.RAW", "KLBB*")),
    *(f"rain/{name}" for name in ("monte_lema_volume/*", "monte_lema_temperature.nc")),
    *(f"birdbath/{name}" for name in ("arm_xsapr.nc", "dwd_memmingen.h5", "dwd_hohenpeissenberg.h5")),
    *(f"sun/{name}.h5" for name in ("wideumont", "hemse", "den_helder", "king_city", "kubinska")),
    *(f"pair/{name}" for name in ("wideumont.h5", "helchteren.h5", "jabbeke.h5", "armor.nc")),
    *(f"chenies/{name}.nc" for name in ("vertical", "sweep_0.5deg", "sweep_9deg")),
    *(f"formats/{name}" for name in ("dow8_rhi.nc", "khtx_ragged.nc", "zurich_*")),
    *(f"network/{name}/{name}250921160[0-2]*" for name in ("CDV", "LMI", "PBE", "PDA")),
    "clutter/*1015.nc",
    "satellite/brisbane.h5",
)
# For the files that don't say. `init` marks this key FILL IN.
WAVELENGTHS_CM = {
    "rain/KLBB*": 10.7,
    "formats/khtx_ragged.nc": 10.7,
    "rain/mxpol_rhi.nc": 3.2,
    "rain/albert_head.h5": 3.2,
    "pair/armor.nc": 5.3,
}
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
