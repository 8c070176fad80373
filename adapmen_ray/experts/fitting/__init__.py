"""This package makes experts: it records episodes, fits a Q, and trains a policy."""
