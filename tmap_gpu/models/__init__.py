"""Models: the smooth term of the objective on the working set, with its gradient and Hessian."""
