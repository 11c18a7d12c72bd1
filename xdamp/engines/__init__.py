"""Solvers. They see arrays only: a ``Problem`` goes in and a ``Solution`` comes out."""
