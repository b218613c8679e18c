"""HFS+ and APFS."""
