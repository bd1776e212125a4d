"""The Pyomo components, and how their expressions are read."""
