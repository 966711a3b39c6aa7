"""The order in which things are estimated: flat generators over frozen states."""
