"""Checks of the model's assumptions. They never change an analysis."""
