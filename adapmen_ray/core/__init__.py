"""These modules hold the algorithm and the interface of a method, with no Ray and no simulator."""
