"""Check what a run assumes about its environment, its expert and its labels. No check costs a query."""
