"""This package writes a law as one small source file, for use in another program."""
