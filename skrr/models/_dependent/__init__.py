"""Models of several yes/no outcomes that move together."""
