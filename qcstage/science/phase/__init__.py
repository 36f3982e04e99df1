"""From the measured differential phase to the propagation phase."""
