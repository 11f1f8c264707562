"""The algorithms. Each says what it supports, estimates its cost and yields steps. None knows another."""
