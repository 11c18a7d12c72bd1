"""The one crossing from labelled input to arrays, and back.

The arguments become `subjects`, one for each variable. Those that are analysed together make a `request`,
which is cut into `jobs`. A job builds each of its slices from the request's `plan`, and `outcome` puts the
labels back. The fit, cross-validation, predictions and gradients all take this same path.
"""
