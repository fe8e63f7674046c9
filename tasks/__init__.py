"""Thin cached Prefect tasks around the engine's steps."""
