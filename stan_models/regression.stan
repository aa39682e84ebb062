// A scalar or survival outcome:
//
//   y[i] ~ family(eta[i]),   eta[i] = shift[i] + X[i] * theta + group_feature[i] * u[group[i]],
//   theta[d] ~ normal(0, 1 / sqrt(precision[d])),   u[g, m] ~ normal(0, group_sd[m]).
//
// The precisions depend on the scales. What is sampled is z and group_z, which whitening.stan turns
// into theta and u. Further grouping factors, and one with few groups, are among the columns of X.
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

  // G groups with M effects each, and the expansion in them: how they couple to theta, each
  // group's M x M curvature in a row, and their pulls
  int<lower=0> G, M;
  array[M] int group_scale;
  array[G > 0 ? N : 0] int group;
  matrix[G > 0 ? N : 0, M] group_feature;
  matrix[M * G, D] group_coupling;
  matrix[G, M * M] group_curvature;
  matrix[G, M] group_pull;
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  vector[M * G] group_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  real weight = n_dispersion > 0 ? exp(dot_product(information_power, log_scale - scale_centre)) : 1;
  vector[D + 1] whitened = whiten(z, precision, weight, curvature, pull, block_edge, is_dense);
  vector[M * G] group_effect;  // u, column by column
  real group_jacobian = 0;
  if (G > 0) {
    vector[M * G] explained = group_coupling * whitened[1:D];
    for (m in 1:M) {
      vector[G] left = col(group_pull, m) - segment(explained, (m - 1) * G + 1, G);
      vector[G] spread = inv_sqrt(weight * col(group_curvature, (m - 1) * M + m)
                                  + exp(-2 * log_scale[group_scale[m]]));
      for (k in 1:(m - 1)) {
        left -= col(group_curvature, (m - 1) * M + k) .* segment(group_effect, (k - 1) * G + 1, G);
      }
      group_effect[((m - 1) * G + 1):(m * G)] = whiten_diagonal(segment(group_z, (m - 1) * G + 1, G),
                                                                spread, weight * left);
      group_jacobian += sum(log(spread));
    }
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
    for (m in 1:M) {
      vector[G] u = segment(group_effect, (m - 1) * G + 1, G);
      eta += col(group_feature, m) .* u[group];
      target += normal_lupdf(u | 0, exp(log_scale[group_scale[m]]));
    }
  }
  #include shared/outcome_model.stan
  if (n_expanded > 0) {
    vector[n_expanded] step = append_row(append_row(theta[1:(D - L)], baseline),
                                         tail(log_scale, n_dispersion)) - origin;
    target += dot_product(step, origin_slope - 0.5 * (origin_curvature * step));
  }
}
