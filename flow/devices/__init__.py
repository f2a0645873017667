"""Actuators and sensors. Importing a kind lets case files name it."""

from stillwake.flow.devices import ring_slot, thermal  # noqa: F401
