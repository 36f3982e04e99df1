"""Comparison with reference volumes."""
