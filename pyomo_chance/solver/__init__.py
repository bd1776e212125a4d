"""The solver: read the model into a problem, and solve that by a sequence of Pyomo LPs."""
