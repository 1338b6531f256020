"""Blocks of paths as dask tasks, and the statistics that merge across them. No finance."""
