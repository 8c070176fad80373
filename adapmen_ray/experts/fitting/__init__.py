"""Making experts: recording episodes, fitting a Q, and training a policy."""
