"""Stable flows that disturbances drive: their linear response, and its attenuation by feedback."""
