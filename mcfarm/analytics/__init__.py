"""What users ask of a simulation: scenarios and prices."""
