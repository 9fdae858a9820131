"""The linear answer of a solved flow to a change of its data, and the transpose of that."""
