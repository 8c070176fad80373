"""These modules load, check and call experts, and hold the ones that ship."""
