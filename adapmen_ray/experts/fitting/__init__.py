"""This package makes experts: it fits a Q, and trains a policy."""
