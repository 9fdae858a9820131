"""Flow curves: reading measured ones, fitting laws to them, and checking laws against theory."""
