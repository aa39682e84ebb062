// A scalar or survival outcome:
//
//   y[i] ~ family(eta[i]),   eta = shift + X * theta + group_effect[group],
//   theta[d] ~ normal(0, 1 / sqrt(precision[d])),   group_effect ~ normal(0, group_sd).
//
// The precisions depend on the scales. What is sampled is z and group_z, which whitening.stan turns
// into theta and the group effects. plain/ states the same model without that change of variables.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/families.stan
  #include functions/survival.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan
  #include shared/outcome_data.stan

  // In a large cohort, the log-likelihood of all the other rows, as a quadratic about `origin` in
  // the coefficients of X, the baseline's weights and the log dispersions
  int<lower=0> n_expanded;
  vector[n_expanded] origin, origin_slope;
  matrix[n_expanded, n_expanded] origin_curvature;

  // Groups
  int<lower=0> G, group_scale;
  array[G > 0 ? N : 0] int group;
  matrix[G, D] group_coupling;
  vector[G] group_curvature, group_pull;
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  vector[G] group_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  real weight = n_dispersion > 0 ? exp(dot_product(information_power, log_scale - scale_centre)) : 1;
  vector[D + 1] whitened = whiten(z, precision, weight, curvature, pull, block_edge, is_dense);
  vector[G] group_effect;
  real group_jacobian = 0;
  if (G > 0) {
    vector[G] spread = inv_sqrt(weight * group_curvature + exp(-2 * log_scale[group_scale]));
    group_effect = whiten_diagonal(group_z, spread,
                                   weight * (group_pull - group_coupling * whitened[1:D]));
    group_jacobian = sum(log(spread));
  }
}
model {
  vector[D] theta = whitened[1:D];
  if (S > 0) {
    target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  }
  if (n_limits > 0) {
    target += -0.5 * dot_self(limit * theta);
  }
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1] + group_jacobian;
  vector[N] eta = shift;
  if (D > L) {
    eta += X * theta[1:(D - L)];
  }
  if (G > 0) {
    eta += group_effect[group];
    target += normal_lupdf(group_effect | 0, exp(log_scale[group_scale]));
  }
  #include shared/outcome_model.stan
  if (n_expanded > 0) {
    vector[n_expanded] step = append_row(append_row(theta[1:(D - L)], baseline),
                                         tail(log_scale, n_dispersion)) - origin;
    target += dot_product(step, origin_slope - 0.5 * (origin_curvature * step));
  }
}
