"""Random specimens, cameras and processing. No benchmark image is among them."""
