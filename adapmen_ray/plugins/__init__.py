"""The rest of the package reaches these tasks and experts only through registry.py."""
