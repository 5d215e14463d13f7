"""A `Problem` goes in and a `Fit` comes out. Nothing here knows an estimator."""
