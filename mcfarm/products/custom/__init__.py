"""Products that a user writes: their terms, what they observe, and the script that they run."""
