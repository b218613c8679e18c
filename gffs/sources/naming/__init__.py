"""Finds the files that belong together by their names: segments, volumes and extents."""
