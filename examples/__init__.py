"""The cases that `rheoforge example` copies out, one to a folder."""
