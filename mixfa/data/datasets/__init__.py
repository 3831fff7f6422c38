"""Built-in and simulated tables."""
