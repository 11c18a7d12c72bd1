"""The one crossing from labelled input to arrays, and back.

``assimilate`` makes a `request`, which is cut into `jobs` of slices. Each slice becomes a `case`, gets an
`estimate` from an engine, and is given its labels again by `posterior`.
"""
