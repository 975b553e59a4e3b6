"""Finding the stripes that make rings. Each row of the detector is judged alone."""
