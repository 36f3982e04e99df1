"""Where the checkout and the real radar files are."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("QCSTAGE_TEST_DATA", ROOT.parent / "shared" / "data")).absolute()
