"""Job files: reading them and their tables, running them, and writing their results."""
