"""Terms that a case adds to the equations. Importing a kind lets case files name it."""

from stillwake.flow.terms import force, porous, sponge  # noqa: F401
