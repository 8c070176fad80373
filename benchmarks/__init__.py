"""Speed and memory, each against a peer measured in the same run. docs/performance.md has the figures."""
