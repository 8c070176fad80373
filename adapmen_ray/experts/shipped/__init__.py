"""The experts that ship with the package."""
