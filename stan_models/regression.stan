// A scalar or survival outcome on a linear predictor, with an optional effect per group.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/families.stan
  #include functions/survival.stan
  #include functions/polynomial.stan
}
data {
  // Scales: where to look for them, and their priors
  int<lower=0> S;
  vector[S] scale_centre, scale_spread, scale_power, scale_heavy, scale_width, scale_rate;

  // Coefficients: their priors and their whitening
  int<lower=1> D;
  int<lower=0> n_penalised, n_blocks;
  matrix[n_penalised, S] penalty;
  vector[D] fixed_precision, pull;
  matrix[D, D] curvature;
  array[n_blocks + 1] int block_edge;
  array[n_blocks] int is_dense;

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

  // Yet more rows, whose log-likelihood is summed into a polynomial about `origin`
  int<lower=0> n_pairs;
  array[2, n_pairs] int pair;
  vector[n_pairs > 0 ? D : 0] origin, linear;
  matrix[n_pairs, n_pairs + D + 1] higher;

  // Groups
  int<lower=0> G, group_scale;
  array[G > 0 ? N : 0] int group;
  matrix[G, D] group_coupling;
  vector[G] group_curvature, group_pull;
}
parameters {
  vector[S] scale_z;  // stanli 0.24 misreads an empty offset and multiplier
  vector[D] z;
  vector[G] group_z;
}
transformed parameters {
  vector[S] log_scale = scale_centre + scale_spread .* scale_z;
  vector[D] precision = prior_precision(log_scale, penalty, fixed_precision);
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
  if (n_pairs > 0) {
    target += quartic(append_row(theta[1:(D - L)], a) - origin, pair, linear, higher);
  }
}
