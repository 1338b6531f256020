"""Products. Each declares what it observes and what it pays on that, and knows no model."""
