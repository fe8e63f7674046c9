"""All that runs without Prefect."""
