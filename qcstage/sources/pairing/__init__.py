"""A neighbouring radar as the reference: α, the systemic bias and the wet radome (Wang et al. 2020)."""
