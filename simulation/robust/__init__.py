"""Flows that a feedback was not designed on: trials in them, and one controller for them all."""
