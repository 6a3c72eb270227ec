"""The files that `python -m training` makes, and the network that reads them."""
