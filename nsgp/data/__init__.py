"""From the tables that people have to clean arrays."""
