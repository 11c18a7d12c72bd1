"""Solvers. They see arrays only: a ``NormalEquations`` goes in and a ``Solution`` comes out."""
