"""The three verbs, and their derivative."""
