"""Stillwake: feedback that stills a wake."""
