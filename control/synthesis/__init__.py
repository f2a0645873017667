"""Controllers that read the sensors, and their margins."""
