"""What no correction can avoid: floor.py IN OUT.

Start Python with NumPy and h5py, unpack the four fields that are read, copy the file, and pack as
many bytes as are written. One thread, with the fastest deflate that we know.
"""

import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib

READ = ("reflectivity", "differential_reflectivity", "differential_phase", "cross_correlation_ratio")
WRITTEN_BYTES_A_GATE = 11

source, target = sys.argv[1:]
content, unpacked = Path(source).read_bytes(), []
with h5py.File(source) as file:
    gates = file[READ[0]].size
    for name in READ:
        chunks = []
        file[name].id.chunk_iter(chunks.append)
        unpacked = [isal_zlib.decompress(content[at : at + size]) for _, _, at, size in chunks]
sample = np.frombuffer(b"".join(unpacked), np.uint8)
shutil.copyfile(source, target)
with Path(target).open("ab") as file:
    for start in range(0, WRITTEN_BYTES_A_GATE * gates, 1 << 18):
        file.write(isal_zlib.compress(sample[start % sample.size :][: 1 << 18], 1))
