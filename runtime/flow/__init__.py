"""The discrete equations of creeping flow, their linearisation and their solution."""
