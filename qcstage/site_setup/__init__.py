"""What a new user meets first: the demo, the drafted profile, its review, and the reference of its keys."""
