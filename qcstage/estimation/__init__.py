"""From stored evidence to daily estimates, and from those to the number that a volume gets."""
