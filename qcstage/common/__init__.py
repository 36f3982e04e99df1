"""Small things that every layer uses: days, the names of quantities, processes and threads."""
