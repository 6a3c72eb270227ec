"""The restoration methods, behind one protocol."""
