"""The Invariant broker, which maps server ids to URLs."""
