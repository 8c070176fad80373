"""Train on other people's tasks and experts, with no setting but the budget."""
