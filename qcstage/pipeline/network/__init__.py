"""`qcstage network`: all radars that overlap are compared, and their offsets are solved for at once."""
