"""Fitting a model to quotes, by formulas or on the farm."""
