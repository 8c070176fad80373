"""The expert protocol, and the experts that ship."""
