"""Tools for judging a plan: report, validate, frontier and their plots."""
