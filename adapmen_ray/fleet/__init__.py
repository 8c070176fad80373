"""The fleet is the actors of a run, and the driver that schedules them."""
