"""Parameter processes: parameters to a field at any sites."""
