"""The files of an image as trees, for the mount and for `extract`.

`server` parses, in a process of its own. `client` asks it, and hands it proven bytes. `catalog`
gives the answers safe names and paths.
"""
