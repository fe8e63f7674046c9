"""Tipping-point analyses."""
