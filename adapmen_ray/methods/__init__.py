"""One file for each method. docs/methods.md says where a baseline departs from its paper."""
