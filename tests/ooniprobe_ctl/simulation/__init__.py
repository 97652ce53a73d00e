"""A small internet of real servers that misbehave, inside the tests' network namespace."""
