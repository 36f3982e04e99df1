"""Composites by the highest quality index: python -m benchmarks.composite [dry | shadows]

Each radar runs through the `qcstage` command on the path, from the profile that `init` drafts.
"""

import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from validation.composite import NETWORKS, ODIM, Layers, cast_shadow, shadow


def _qcstage(*words):
    return subprocess.run(["qcstage", *map(str, words)], check=True, capture_output=True, text=True).stdout


def _corrected(parts, tables, output):
    Path("site.toml").write_text(_qcstage("init", *parts) + tables + ODIM)
    _qcstage("apply", "--no-record", "--profile", "site.toml", *parts, output)
    return output


def dry():
    print("The nearest radar's rain that is shown as dry, and the clear sky within 60 km that is shown as rain")
    for name, radars in NETWORKS.items():
        for title, tables in {"as drafted": "", "with censor": "[censor]\n"}.items():
            layers = Layers.of([_corrected(parts, tables, f"{number}.h5") for number, parts in enumerate(radars)])
            print(
                f"{name:<12} {title:<12} {layers.rain_shown_dry():6.2%} {layers.dry_shown_as_rain():6.2%}", flush=True
            )


def shadows():
    print("The neighbours' rain in a shadow of 60° that is shown, and its cells")
    for name in ("Belgium", "Catalonia 1"):
        plain = [_corrected(parts, "", f"{number}.h5") for number, parts in enumerate(NETWORKS[name])]
        for radar, path in enumerate(plain):
            for azimuth_deg in range(0, 360, 120):
                _qcstage("undo", path, "measured.h5")
                cast_shadow("measured.h5", azimuth_deg)
                paths = [*plain[:radar], _corrected(["measured.h5"], shadow(azimuth_deg), "x.h5"), *plain[radar + 1 :]]
                share, n_cells = Layers.of(paths).filled(radar, azimuth_deg)
                print(f"{name:<12} radar {radar + 1} from {azimuth_deg:3}° {share:7.1%} {n_cells:5}", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        for part in (dry, shadows):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
