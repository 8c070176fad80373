"""The actors and the loop that drives them, on Ray or in one process."""
