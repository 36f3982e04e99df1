"""Every real volume, as a glob of its parts."""

from validation.paths import DATA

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
MORE_VOLUMES = (
    *(f"rain/{name}" for name in ("boxpol_stratiform.mvol", "terrey_clutter_ring.h5", "terrey_melting.h5")),
    *(f"formats/china/{name}" for name in ("cinrad_sb.bz2", "cinrad_sc.bz2", "cinrad_cc.gz", "nuist_standard.bz2")),
    *(f"storms/{name}*" for name in ("kcrp", "kfws", "ksrx")),
    *(f"echoes/files/{folder.name}/*" for folder in sorted(DATA.glob("echoes/files/*"))),
    *(f"for_checks/{name}.nc" for name in ("dudwick", "jersey_low", "jersey_vertical")),
    "formats/ambon_one_sweep.RAW",
    "gauges/protzel/201807110000.h5",
    "rain/klot_chunks/*-00[1-9]-*",
)
"""The radars and formats that are not among those."""
# For the files that don't say. `init` marks this key FILL IN.
WAVELENGTHS_CM = {
    "rain/KLBB*": 10.7,
    "formats/khtx_ragged.nc": 10.7,
    "rain/mxpol_rhi.nc": 3.2,
    "rain/albert_head.h5": 3.2,
    "pair/armor.nc": 5.3,
}
