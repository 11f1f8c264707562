"""Linear maps, factorisations and other linear algebra. It knows no terms."""
