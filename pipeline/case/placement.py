"""The `[placement]` table."""

from stillwake.simulation.placement.rules import Aim as Aim
from stillwake.simulation.placement.rules import PlacementSettings as PlacementSettings
