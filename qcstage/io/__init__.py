"""Readers of volumes, and the CF/Radial writer."""

import os

# HDF5's locks fail on some network mounts. We never write a file that another process has open.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
