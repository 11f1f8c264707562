"""The nearest doubly non-negative, correlation and covariance matrices."""
