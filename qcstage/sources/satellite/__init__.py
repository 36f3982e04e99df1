"""The precipitation radar on the GPM satellite as the reference for Z (Warren et al. 2018; Louf et al. 2019)."""
