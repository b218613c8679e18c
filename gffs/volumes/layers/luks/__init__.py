"""LUKS 1 and 2."""
