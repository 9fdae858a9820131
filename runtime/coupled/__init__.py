"""The flow and its transported scalars, solved together."""
