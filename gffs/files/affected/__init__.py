"""Finds the files and areas that the damage touches, in a process of its own."""
