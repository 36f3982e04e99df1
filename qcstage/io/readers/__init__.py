"""One module for each input format. `opening` chooses among them."""
