"""What the readers and the writers share about NetCDF and HDF5 files."""
