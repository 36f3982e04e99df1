"""Losses in rain and in the water on the radome."""
