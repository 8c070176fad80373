"""This package holds the experts that ship with adapmen-ray."""
