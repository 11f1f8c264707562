"""The semismooth Newton finish, its one form of problem, and its linear algebra."""
