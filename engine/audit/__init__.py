"""The result store, the manifest and the run folder."""
