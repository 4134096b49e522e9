"""The exact minimum on given columns. It needs no search."""
