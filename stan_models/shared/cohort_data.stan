// In a large cohort, the log-likelihood of all the other rows, as a quadratic about `origin` in
// the coefficients of X, the family's own values and the log dispersions
int<lower=0> n_expanded;
vector[n_expanded] origin, origin_slope;
matrix[n_expanded, n_expanded] origin_curvature;
