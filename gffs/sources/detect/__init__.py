"""Detects the format of an image and opens it. Only this package knows every format."""
