"""These are the built-in methods. docs/methods.md says where a baseline departs from its paper."""
