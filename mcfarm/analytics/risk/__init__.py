"""Sensitivities of prices and XVAs, on common random numbers."""
