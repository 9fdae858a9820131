"""What is derived from a solved flow: named fields, the summary and warnings."""
