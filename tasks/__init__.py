"""A named Prefect task for each stage of a readout, and the cache beneath them."""
