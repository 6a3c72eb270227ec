"""The napari plugin: the only code that imports napari or Qt. Only `widgets` needs Qt."""

PLUGIN_NAME = "napari-gmm-restore"
