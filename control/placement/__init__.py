"""The search for good places for actuators and sensors."""
