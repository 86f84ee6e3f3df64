"""The napari plugin. It imports nothing of napari, which calls it through `napari.yaml`."""
