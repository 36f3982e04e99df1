"""Whether Py-ART and xradar find in our ODIM output what we do: python -m benchmarks.peer_readers

It compares every gate of every moment in every sweep, for every real volume, and exits with 1 if any differs.
The tests run it on a few volumes.
"""

import sys
import tempfile
from pathlib import Path

from qcstage import QcstageError
from qcstage.pipeline.files import apply_file
from qcstage.pipeline.routes import StoreRoute
from validation.paths import DATA
from validation.peer_readers import disagreements
from validation.profiles import profile_of
from validation.real_volumes import VOLUMES

PROFILE = '[z_offset]\nstatic_db = -1\n[zdr_offset]\nstatic_db = 0.25\n[output]\nformat = "odim"\nodim_version = "{}"\n'


def main():
    n_wrong = 0
    for pattern in VOLUMES:
        for version in ("2.3", "2.4"):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    output = Path(folder, "out.h5")
                    apply_file(sorted(DATA.glob(pattern)), output, StoreRoute(profile_of(PROFILE.format(version))))
                except QcstageError as error:
                    print(pattern, "is refused:", error)
                    break
                faults = disagreements(output)
            n_wrong += bool(faults)
            print(pattern, version, "; ".join(faults[:3]) or "ok", flush=True)
    return int(n_wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
