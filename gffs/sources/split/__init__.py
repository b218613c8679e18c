"""Split raw images: finding their segments, and reading them as one image."""
