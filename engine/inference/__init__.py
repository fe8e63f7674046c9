"""Estimands, subject weights and standard errors."""
