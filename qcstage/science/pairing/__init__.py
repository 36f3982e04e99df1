"""The comparison of two radars that see the same rain."""
