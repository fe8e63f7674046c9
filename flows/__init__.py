"""The Prefect flows, one in each file."""
