"""The discrete equations of the flow, their linearisation and their solution."""
