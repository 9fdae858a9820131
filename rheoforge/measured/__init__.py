"""Reads measured flow curves from the files that rheometers and spreadsheets write.

`sheets` splits a file into rows of cells. `columns` recognises quantities, `headings` finds their
units and `units` converts them. `tables` finds the curves among the rows, `steps` parts the tests
that share a table, `flow_curve` converts one to numbers, and `reading` joins all this.
`temperatures` gives points their temperature. `capillary` reads a raw table of pressures, which
`corrections` turns into a curve. `point_data` reads values at points of a flow, for a misfit.
"""
