"""AdapMen as an RLlib algorithm."""
