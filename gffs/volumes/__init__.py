"""From the bytes of a disk to its file systems. Nothing here knows of paths or of processes."""
