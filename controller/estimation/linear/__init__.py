"""The linear model of a link, and the solvers that fit it to powers or to fields."""
