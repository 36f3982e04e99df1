"""One reader a format. Each mends what its library gets wrong, and gives ``Scans``."""
