"""Point spread functions, from optics, arrays and images of beads."""
