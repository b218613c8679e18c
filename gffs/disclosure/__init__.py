"""A disclosure: some sectors of an image, with the chain from them to its seal.

This package knows sectors alone. `files.selection` turns paths and volumes into sectors.
"""
