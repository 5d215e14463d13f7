"""Models of a truth with several classes."""
