"""Turns TOML case files into calls of the Python API.

`document` parses the text, `keys` lists the keys, and `values` checks their types. The modules
`mesh`, `fluid`, `output` and `problem` read the tables, and `reading` joins them. Every error names
the file, the key and the cause.
"""

from rheoforge.case.reading import Case, read_case, read_case_mesh, read_fluid

__all__ = ["Case", "read_case", "read_case_mesh", "read_fluid"]
