"""The linear pieces of the direct model, each with its adjoint."""
