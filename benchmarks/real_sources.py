"""Every source on every real volume. `benchmarks.accuracy` prints this, as the table of docs/accuracy.md."""

from qcstage.io.readers.formats import open_volume
from validation.evidence import estimates_from, evidence_in
from validation.paths import DATA
from validation.profiles import profile_of

# What a file does not say itself.
KNOWN = {
    "KLBB": "[radar]\nwavelength_cm = 10.7",
    "mxpol": "[radar]\nwavelength_cm = 3.2",
    "brisbane": "[radar]\nwavelength_cm = 10.0",
}
LEVELS_M = {
    "jma": 5000,
    "monte_lema": 4100,
    "boxpol": 3800,
    "surgavere": 3000,
    "helchteren": 3500,
    "jabbeke": 3500,
    "wideumont": 3500,
}
REFERENCES = {
    "armor": "formats/khtx_ragged.nc",
    "helchteren": "pair/jabbeke.h5",
    "jabbeke": "pair/wideumont.h5",
    "wideumont": "pair/helchteren.h5",
}
IN_PARTS = ("rain/jma_okinawa_*", "formats/zurich_*", "rain/monte_lema_volume/*")
SOURCES = f"""
[zdr_offset]
sources = ["birdbath", "light_rain", "dry_snow"]
[birdbath]
min_scans = 1
[sun.flux]
f107_sfu = 100
[self_consistency]
[satellite]
files = '{DATA}/satellite/gpm_*'
[clutter]
baseline = [2021-01-14T10:00:00Z, 2021-01-14T11:05:00Z]
"""


def sites():
    """A name, and the paths of each of its volumes."""
    parts = [sorted(DATA.glob(pattern)) for pattern in IN_PARTS]
    yield from ((pattern, [paths]) for pattern, paths in zip(IN_PARTS, parts, strict=True))
    yield from ((f"{name}/*", [[path] for path in sorted(DATA.glob(f"{name}/*"))]) for name in ("chenies", "clutter"))
    for folder in ("rain", "birdbath", "sun", "pair", "formats", "satellite"):
        for path in sorted((DATA / folder).iterdir()):
            if (
                path.is_file()
                and path.suffix != ".txt"
                and not path.name.startswith("gpm")
                and not any(path in each for each in parts)
            ):
                yield f"{folder}/{path.name}", [[path]]


def profile_for(name):
    def of(table):
        return next((value for key, value in table.items() if key in name), None)

    text = SOURCES + (of(KNOWN) or "")
    text += f"\n[environment]\nfreezing_level_m = {of(LEVELS_M)}" * bool(of(LEVELS_M))
    return profile_of(text + f"\n[pairing]\nreference = '{DATA / str(of(REFERENCES))}'" * name.startswith("pair"))


def main():
    print("\n| Data | Usable estimates |\n| --- | --- |")
    for name, volumes in sites():
        profile, evidence = profile_for(name), []
        for paths in volumes:
            with open_volume(paths) as opened:
                evidence += evidence_in([opened], profile)
        cells = []
        for (source, quantity), (each, *_) in estimates_from(evidence, profile).items():
            unit = {
                "zdr_offset_db": "dB of ZDR",
                "z_offset_db": "dB of Z",
                "azimuth_offset_deg": "° of azimuth",
                "freezing_level_m": "m",
            }.get(quantity)
            if unit and each.usable:
                digits = 0 if unit == "m" else 2
                cells.append(f"`{source}` {each.value:.{digits}f} ± {each.stderr:.{digits}f} {unit}")
        print(f"| `{name}` | {'; '.join(cells) or 'none'} |", flush=True)
