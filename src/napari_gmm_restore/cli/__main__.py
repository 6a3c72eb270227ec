"""Runs the command as ``python -m napari_gmm_restore.cli``."""

from . import main

if __name__ == "__main__":
    main()
