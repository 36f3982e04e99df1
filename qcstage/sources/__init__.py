"""One module or package for each source of calibration. `qcstage.registry` lists them."""
