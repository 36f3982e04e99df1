"""Stripes, and the path sum of KDP, on every real PPI with rain: python -m benchmarks.stripes"""

import numpy as np

from qcstage.io.readers.formats import open_volume
from validation.paths import DATA
from validation.stripes import VOLUMES, figures


def main():
    print("\nOf each volume's PPIs: their number, the largest growth of the stripes of Z and ZDR, and KDP's share")
    for pattern, settings in VOLUMES.items():
        with open_volume(sorted(DATA.glob(pattern))) as opened:
            rows = figures(opened.volume, *settings)
        if rows.size:
            shares = f"{np.nanmin(rows[:, 3]):.2f} to {np.nanmax(rows[:, 3]):.2f}"
            print(f"{pattern:<28}{len(rows):3}{rows[:, 1].max():7.2f}{rows[:, 2].max():7.2f}   {shares}", flush=True)


if __name__ == "__main__":
    main()
