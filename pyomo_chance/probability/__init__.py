"""Laws, integrators and convexity theorems. Arrays only: nothing here imports Pyomo."""
