"""The data that users hold: geometries, scans, reconstructions and material maps."""
