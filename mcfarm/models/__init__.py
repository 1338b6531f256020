"""Models. Each plans how to evaluate a table of observables, and knows no product."""
