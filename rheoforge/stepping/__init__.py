"""Runs in time: the steps, their control, and the files from which a run resumes."""
