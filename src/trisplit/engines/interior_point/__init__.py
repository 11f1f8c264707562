"""A primal-dual interior-point method with the predictor and corrector of Mehrotra (1992)."""
