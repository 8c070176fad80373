"""These parts take the gated steps on a simulator's own device, where the others work in NumPy."""
