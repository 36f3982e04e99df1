"""Observe, choose, correct and record: for one volume, a batch, a watched folder or a cluster."""
