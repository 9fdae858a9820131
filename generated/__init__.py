"""Code written by `rheoforge generate`. Do not edit it by hand."""
