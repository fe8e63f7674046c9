"""Where Readout's own commands run their flows: settings, servers, schedules and clusters."""
