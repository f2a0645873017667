"""A temperature that the flow carries, and that may drive it by Boussinesq's buoyancy."""
