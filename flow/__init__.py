"""Taylor-Hood flow: base flow, actuators, sensors, linearisation and time stepping."""
