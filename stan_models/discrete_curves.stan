// The paper's model of binary or count curves:
//
//   curve[i] ~ family(shift + Psi * B' * X[i]' + Phi * score[i]),   score[i] ~ normal(0, sd),
//
// where theta gives the spline coefficients B. The scores have no closed-form integral, so they are
// sampled, whitened given the coefficients.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/families.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan

  int<lower=1> family, N, M, P, K, J, n_observed;
  matrix[N, P] X;
  matrix[M, K] basis;
  matrix[P * K, D] to_functions;
  real shift;
  array[n_observed] int cell;  // counted curve by curve
  vector[n_observed] y;

  // Scores, curve by curve. Their scales are the last J.
  matrix[K, J] to_components;
  vector[J * N] score_curvature, score_pull;
  matrix[J * N, D] score_coupling;
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  vector[J * N] score_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  vector[D + 1] whitened = whiten(z, precision, 1, curvature, pull, block_edge, is_dense);
}
model {
  vector[D] theta = whitened[1:D];
  vector[J * N] score_precision = to_vector(rep_matrix(exp(-2 * tail(log_scale, J)), N));
  vector[J * N] spread = inv_sqrt(score_curvature + score_precision);
  vector[J * N] scores = whiten_diagonal(score_z, spread, score_pull - score_coupling * theta);
  matrix[K, N] coefficients = to_matrix(to_functions * theta, K, P) * X'
                              + to_components * to_matrix(scores, J, N);
  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1];
  target += sum(log(spread)) - N * sum(tail(log_scale, J))
            - 0.5 * dot_product(score_precision, square(scores));
  target += family_log_likelihood(family, shift + to_vector(basis * coefficients)[cell], y,
                                  rep_vector(1, n_observed), log_scale);
}
