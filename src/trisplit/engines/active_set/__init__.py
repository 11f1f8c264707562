"""A primal-dual active-set method for quadratic programs (Nocedal and Wright, Numerical Optimization, §16.5)."""
