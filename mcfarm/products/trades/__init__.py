"""Dated trades, which users reach as mcfarm.trades."""
