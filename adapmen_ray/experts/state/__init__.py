"""An expert with `reset` or `executed` keeps a state, which must belong to one episode and must not go stale."""
