"""The model of a yes/no truth with random effects."""
