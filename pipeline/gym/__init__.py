"""A flow as a Gymnasium environment. Importing this registers it as Stillwake-v0."""

from contextlib import suppress

ENVIRONMENT_ID = "Stillwake-v0"

# Without the extra, `environment` says how to install it.
with suppress(ModuleNotFoundError):
    import gymnasium

    gymnasium.register(
        ENVIRONMENT_ID,
        "stillwake:environment",
        vector_entry_point="stillwake.gym.vector:WakeVectorEnv",
    )
