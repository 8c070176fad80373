"""Any Gymnasium environment, behind one batched interface."""
