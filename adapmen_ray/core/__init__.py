"""The loop's mathematics and the interface of a method, with no Ray and no simulator."""
