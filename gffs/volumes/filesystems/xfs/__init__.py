"""XFS, after "XFS Algorithms & Data Structures"."""
