"""The stage on files: one volume, a batch, or a folder that is watched."""
