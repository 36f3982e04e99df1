"""The source `learned`: what rain shows of the obstacles around a radar."""
