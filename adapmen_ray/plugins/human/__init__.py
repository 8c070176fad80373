"""A person as the expert: the console in their browser, and the actors' side of it."""
