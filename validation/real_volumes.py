"""Every real volume, as a glob of its parts."""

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
