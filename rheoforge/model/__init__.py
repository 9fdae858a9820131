"""The checked description of a flow problem: its zones, sides, exact solution and settings."""
