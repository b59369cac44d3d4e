"""The ways to solve a Newton system: by conjugate gradients, or by one of several factorisations."""
