"""Flows with known answers, on which the error estimate and the adaptive loop are measured."""
