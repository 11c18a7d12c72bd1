"""Learn a prior from the innovations. Arrays only.

A `model` is a set of numbers for the terms, and its `likelihood` on a `sample` is raised by a `search`.
`estimation` does that for a prior whose terms are given, and `automatic` chooses the terms too.
"""
