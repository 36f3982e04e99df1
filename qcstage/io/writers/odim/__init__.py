"""ODIM_H5 output."""
