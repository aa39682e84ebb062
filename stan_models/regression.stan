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
  #include functions/ordinal.stan
  #include functions/survival.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan
  #include shared/outcome_data.stan
  #include shared/cohort_data.stan
  #include shared/group_data.stan
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  vector[M * G] group_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  real weight = n_dispersion > 0 ? exp(dot_product(information_power, log_scale - scale_centre)) : 1;
  #include shared/whitened_effects.stan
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
    vector[n_expanded] step = append_row(append_row(theta[1:(D - L)], own),
                                         tail(log_scale, n_dispersion)) - origin;
    target += dot_product(step, origin_slope - 0.5 * (origin_curvature * step));
  }
}
