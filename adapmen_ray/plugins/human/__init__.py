"""This plug-in makes a person the expert. It has the console in their browser, and the actors' side of it."""
