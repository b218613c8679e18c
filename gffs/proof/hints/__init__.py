"""What is never a verdict: which reading to try, whether data moved, how alike an image is."""
