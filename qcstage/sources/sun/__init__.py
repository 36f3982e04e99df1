"""The sun as a reference: hits in ordinary volumes, box scans, and the receiver's gain."""
