"""The derivatives of the summary's numbers by the inputs of a problem."""
