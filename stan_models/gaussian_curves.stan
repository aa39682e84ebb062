// The paper's model of Gaussian response curves:
//
//   curve[i] ~ normal(Psi * B' * X[i]' + Phi * score[i], noise_sd),   score[i] ~ normal(0, sd),
//
// where theta gives the spline coefficients B. The scores are integrated out. Independent units (a
// curve, or one subject's visits) that share a covariance enter through their cross-products alone.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/scores.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan

  // The residual sum of squares, a quadratic in the coefficients
  real n_observed, sum_squares;
  vector[D] cross_response;
  matrix[D, D] cross_design;

  // Patterns of units, one after another. Each has Q scores and a Q x depth square root of the
  // scatter of its projected residuals, which is linear in the coefficients.
  int<lower=0> n_patterns, total_Q, widest_Q, total_root;
  array[n_patterns] int Q, depth, scores_before, root_before;
  vector[n_patterns] count;
  array[total_Q] int score_scale;
  matrix[total_Q, widest_Q] gram;
  vector[total_root] root_intercept;
  matrix[total_root, D] root_slope;

  // Curves with gaps of their own. Their J scores have the scales just before the noise.
  int<lower=0> n_gappy, J, P, K;
  matrix[n_gappy > 0 ? P * K : 0, D] to_functions;
  matrix[n_gappy, P] X;
  matrix[n_gappy, J] gappy_projection;
  matrix[n_gappy, J * J] gappy_gram;
  matrix[n_gappy, J * K] gappy_overlap;  // each curve's Phi'Psi, row by row
}
parameters {
  vector[S] scale_z;  // the last is the noise
  vector[D] z;
}
transformed parameters {
  #include shared/prior_precision.stan
  vector[D + 1] whitened = whiten(z, precision, 1, curvature, pull, block_edge, is_dense);
}
model {
  vector[D] theta = whitened[1:D];
  vector[S] log_ratio = log_scale - log_scale[S];
  real unexplained = sum_squares + dot_product(theta, cross_design * theta - 2 * cross_response);
  if (n_patterns > 0) {
    vector[total_root] roots = root_intercept - root_slope * theta;
    for (u in 1:n_patterns) {
      int first = scores_before[u] + 1;
      int last = scores_before[u] + Q[u];
      matrix[Q[u], Q[u]] factor = shared_factor_lp(gram[first:last, 1:Q[u]],
                                                   log_ratio[score_scale[first:last]], count[u]);
      unexplained -= dot_self(to_vector(
          factor * to_matrix(segment(roots, root_before[u] + 1, Q[u] * depth[u]), Q[u], depth[u])));
    }
  }
  if (n_gappy > 0) {
    matrix[n_gappy, K] fitted = X * to_matrix(to_functions * theta, K, P)';
    matrix[n_gappy, J] projection;
    for (j in 1:J) {
      projection[ : , j] = col(gappy_projection, j)
          - (gappy_overlap[ : , ((j - 1) * K + 1):(j * K)] .* fitted) * rep_vector(1, K);
    }
    unexplained -= sum(square(solve_each_lp(gappy_gram, log_ratio[(S - J):(S - 1)], projection)));
  }
  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1];
  target += -n_observed * log_scale[S] - 0.5 * unexplained * exp(-2 * log_scale[S]);
}
