"""Models of one yes/no truth, from independent rows."""
