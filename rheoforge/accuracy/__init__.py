"""Solving to a requested accuracy, by rounds that raise the degree and split cells."""
