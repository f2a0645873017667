"""Taylor-Hood flow: steady state, actuators, sensors, linearisation and time stepping."""
