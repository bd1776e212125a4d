"""Transformations that replace chance constraints by ordinary ones, for any solver."""
