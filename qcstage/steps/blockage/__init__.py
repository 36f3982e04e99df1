"""The step that corrects beam blockage."""
