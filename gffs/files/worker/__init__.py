"""The one child process that parses partition tables and file systems.

`server` runs in it, and opens no file. `client` asks it, and hands it proven bytes from a `feed`.
"""
