"""The route for a channel that declares the Gaussian model and an estimator that declares its linear form."""
