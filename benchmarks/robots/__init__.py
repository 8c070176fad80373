"""Train on other people's robots and controllers, with no setting but the budget."""
