"""The Hull-White one-factor model."""
