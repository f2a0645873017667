"""Gain scheduling: the controllers that lead developed shedding back to the base flow."""
