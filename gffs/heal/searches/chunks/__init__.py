"""A flipped bit in a compressed chunk of a container."""
