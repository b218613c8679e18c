"""What `gffs.open` returns: the image as a file, and its volumes and files as objects."""
