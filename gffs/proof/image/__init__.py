"""Opens an image with its matrix and judges all of it, with the prover and the hints."""
