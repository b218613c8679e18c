"""Local files, block devices and pipes."""
