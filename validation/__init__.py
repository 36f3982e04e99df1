"""The scenes, real cases and scores that the tests and the benchmarks share. The wheel does not hold them."""
