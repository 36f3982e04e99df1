"""Which files are the parts of one volume."""
