"""One module or package for each correction. A step is handed its numbers, and never asks the store."""
