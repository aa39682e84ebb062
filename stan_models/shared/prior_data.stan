// The S scales: the priors' s.d.s, the orders of smoothness and the dispersions. Their priors are
// those of `scale_prior` in functions/priors.stan. Their logarithms are sampled as
// scale_centre + scale_root * scale_z, which makes scale_z close to a standard normal.
int<lower=0> S;
vector[S] scale_centre, scale_power, scale_heavy, scale_width, scale_rate;
matrix[S, S] scale_root;

// The D coefficients are independent normals, with the precisions that `prior_precision` gives.
int<lower=0> D, n_penalised;
matrix[n_penalised, S] penalty;
vector[D] fixed_precision;

// Each curve's order of smoothness, which is one of the scales; see `smoothness_factor`.
int<lower=0> n_orders;
array[n_orders] int order_scale;
real largest_order;
matrix[D, n_orders] log_frequency, in_curve;
matrix[n_orders, D] variance_share;
