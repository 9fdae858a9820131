"""Reads measured flow curves from the files that rheometers and spreadsheets write.

`sheets` splits a file into rows of cells, `columns` recognises quantities and units, `tables` finds
the curves among the rows, `flow_curve` converts one to numbers, and `reading` joins these steps.
"""
