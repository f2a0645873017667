"""Closed-loop experiments, their stopping rules, and the designs that need them."""
