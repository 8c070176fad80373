"""The methods that AdapMen is compared with. docs/methods.md says where each departs from its paper."""
