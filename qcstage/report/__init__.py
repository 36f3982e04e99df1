"""Health, explanations and pictures."""
