"""The student: one definition in torch, and the forms that are derived from it."""
