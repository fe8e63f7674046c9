"""From files to a validated trial."""
