"""These modules put any Gymnasium environment behind one batched interface."""
