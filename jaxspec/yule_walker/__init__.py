"""The paper's estimator: kernels on b, their evidence, and the search for the best."""
