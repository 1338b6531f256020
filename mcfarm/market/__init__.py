"""Curves, schedules, and the observables through which products and models meet."""
