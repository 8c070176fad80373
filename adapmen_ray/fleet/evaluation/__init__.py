"""The driver has held-out episodes played here: for the learning curve, early stopping, the test and the clip."""
