"""These modules make AdapMen an RLlib algorithm."""
