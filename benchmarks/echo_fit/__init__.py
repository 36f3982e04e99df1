"""The fit of the classifier of echoes: python -m benchmarks.echo_fit"""
