"""What users pass in."""
