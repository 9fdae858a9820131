"""The inputs of a problem by their keys in a case file: their values, and their change."""
