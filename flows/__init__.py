"""The Prefect flows and the server they run on."""
