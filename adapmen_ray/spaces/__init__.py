"""These modules turn observations into arrays, and give each kind of action space an action head."""
