// A scalar or survival outcome on a linear predictor, with an optional effect per group.
functions {
  #include functions/priors.stan
  #include functions/curve_prior.stan
  #include functions/whitening.stan
  #include functions/families.stan
  #include functions/survival.stan
}
data {
  // Scales: where to look for them, and their priors
  int<lower=0> S;
  vector[S] scale_centre, scale_power, scale_heavy, scale_width, scale_rate;
  matrix[S, S] scale_root;

  // Coefficients: their priors and their whitening
  int<lower=1> D;
  int<lower=0> n_penalised, n_blocks;
  matrix[n_penalised, S] penalty;
  vector[D] fixed_precision, pull;
  matrix[D, D] curvature;
  array[n_blocks + 1] int block_edge;
  array[n_blocks] int is_dense;

  // Each curve's order of smoothness, which is one of the scales
  int<lower=0> n_orders;
  array[n_orders] int order_scale;
  real largest_order;
  matrix[D, n_orders] log_frequency, in_curve;
  matrix[n_orders, D] variance_share;

  // A soft limit on the s.d. that the curves add to the linear predictor; it may have no rows
  int<lower=0> n_limits;
  matrix[n_limits, D] limit;

  // Outcome
  int<lower=1> family, N;
  vector[N] y, w;
  int<lower=0> n_dispersion;  // the last of the scales
  vector[S] information_power;  // how the curvature changes with each scale

  // Survival outcome; empty for the other families
  int<lower=0> L, n_strata, n_times, n_intervals;
  matrix[L, D] to_baseline;
  vector[L] baseline_unit, baseline_mass;
  matrix[n_strata, L] in_stratum;
  real concentration, intercept_scale;
  matrix[L > 0 ? N : 0, L] exposure;
  matrix[n_times, L] hazard;
  vector[n_times] hazard_weight;
  matrix[n_intervals, L] interval;
  array[n_intervals] int interval_row;
  vector[n_intervals] interval_weight;

  matrix[N, D - L] X;
  vector[N] shift;

  // More Bernoulli rows, of weight one: X and then the shift, both negated where y is 0
  int<lower=0> n_stacks, stack_height;
  array[n_stacks] matrix[stack_height, D + 1] stack;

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
  vector[S] log_scale = scale_centre + scale_root * scale_z;
  vector[D] precision = prior_precision(log_scale, penalty, fixed_precision);
  if (n_orders > 0) {
    precision .*= smoothness_factor(log_scale[order_scale], largest_order, log_frequency, in_curve,
                                    variance_share);
  }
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
  vector[L] a;
  if (L > 0) {
    a = baseline_lp(to_baseline * theta, baseline_unit, baseline_mass, in_stratum, concentration,
                    intercept_scale);
    target += survival_log_likelihood(eta, a, w .* y, exposure, hazard, hazard_weight, interval,
                                      interval_row, interval_weight);
  } else {
    target += family_log_likelihood(family, eta, y, w, tail(log_scale, n_dispersion));
  }
  if (n_stacks > 0) {
    target += stacked_log_likelihood(stack, append_row(theta, 1));
  }
  if (n_expanded > 0) {
    vector[n_expanded] step = append_row(append_row(theta[1:(D - L)], a),
                                         tail(log_scale, n_dispersion)) - origin;
    target += dot_product(step, origin_slope - 0.5 * (origin_curvature * step));
  }
}
