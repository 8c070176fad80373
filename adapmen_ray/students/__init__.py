"""The student is defined once in torch, and its other forms are derived from that."""
