"""Rebuilds the files in `napari_gmm_restore/learned` from seeds: python -m training"""
