"""Evidence that an installation computes the reference values."""
