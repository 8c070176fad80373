"""The mathematics of the paper, with no Ray and no simulator."""
