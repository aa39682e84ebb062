// An outcome on latent curves that are seen with noise:
//
//   curve[i] ~ normal(Phi * score[i], noise_sd),   score[i] ~ normal(covariates[i] * slope, sd),
//   y[i] ~ family(eta[i]),   eta[i] = shift[i] + X[i] * theta + score[i]' * loading * theta.
//
// Given its curve, a subject's scores are normal, and so is its eta, with the mean `centre` and the
// `variance` below. So one number is sampled for each subject, and none if y is Gaussian.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/families.stan
  #include functions/ordinal.stan
  #include functions/survival.stan
  #include functions/scores.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan
  #include shared/outcome_data.stan
  vector[N] latent_curvature, latent_pull;  // each row's log-likelihood, expanded in its eta

  // C curves, whose arrays are padded with zeros to one size. Each has J scales for its leading
  // scores, and then one for its noise. Those scores have the mean covariates * slope, where the Q
  // covariates are orthonormal and span the constant.
  int<lower=1> C, Q, total_J, widest_J;
  array[C] int J, components_before, scales_before;
  vector[C] n_observed, sum_squares;
  vector[total_J] slope_prior_sd, slope_spread;
  matrix[total_J, D] loading;  // from coefficients to the effect of each leading score

  // The scores after the leading J, the minor ones, were integrated out beforehand, for each of P
  // patterns of gaps. See MinorScores in sklearn_fda_bayes/_fpca/minor.py.
  int<lower=0> P, n_minor;
  array[C, N] int pattern;
  array[C] matrix[n_minor, D] minor_loading;
  array[C] matrix[widest_J * P, n_minor] minor_shift;
  array[C] matrix[n_minor * P, n_minor] minor_root;

  // Curves with every point observed
  array[C] vector[N] is_complete;
  array[C] int complete_pattern;
  array[C] matrix[N, Q + widest_J] complete_rows;  // covariates and Phi'curve; other rows are zero
  array[C] matrix[Q + widest_J, Q + widest_J] complete_scatter;  // their cross-products
  array[C] matrix[widest_J, widest_J] complete_gram;

  // Curves with gaps
  array[C] int n_gappy;
  int<lower=0> most_gappy;
  array[C, most_gappy] int gappy_pattern;
  array[C, N] int gappy_slot;  // one more than the row's place among its curve's gappy rows, or 1
  array[C] matrix[most_gappy, Q] gappy_covariates;
  array[C] matrix[most_gappy, widest_J] gappy_projection;
  array[C] matrix[most_gappy, widest_J * widest_J] gappy_gram;
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  matrix[Q, total_J] slope_z;
  vector[family == 1 ? 0 : N] latent_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  vector[D + 1] whitened = whiten(z, precision, 1, curvature, pull, block_edge, is_dense);
  matrix[Q, total_J] slope = diag_post_multiply(slope_z, slope_spread);
}
model {
  vector[D] theta = whitened[1:D];
  vector[N] centre = shift + X * theta[1:(D - L)];
  vector[N] variance = rep_vector(0, N);
  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  if (n_limits > 0) {
    target += -0.5 * dot_self(limit * theta);
  }
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1];
  target += -0.5 * sum(square(diag_post_multiply(slope, inv(slope_prior_sd))));

  for (c in 1:C) {
    int K = J[c];
    int first = components_before[c] + 1;
    int last = components_before[c] + K;
    int n = n_gappy[c];
    real log_noise = log_scale[scales_before[c] + K + 1];
    real noise_variance = exp(2 * log_noise);
    vector[K] log_ratio = segment(log_scale, scales_before[c] + 1, K) - log_noise;
    matrix[Q, K] own_slope = slope[ : , first:last];
    // The effect of each leading score on the linear predictor, with a row for each pattern
    matrix[P, K] effect = rep_matrix((loading[first:last] * theta)', P);
    real unexplained = sum_squares[c];
    if (n_minor > 0) {
      vector[n_minor] minor_effect = minor_loading[c] * theta;
      vector[P] minor_variance = to_matrix(square(minor_root[c] * minor_effect), P, n_minor)
                                 * rep_vector(1, n_minor);
      effect -= to_matrix(minor_shift[c, 1:(K * P)] * minor_effect, P, K);
      variance += noise_variance * minor_variance[pattern[c]];
    }
    if (n < N) {
      matrix[Q + K, Q + K] scatter = complete_scatter[c, 1:(Q + K), 1:(Q + K)];
      matrix[K, K] factor = shared_factor_lp(complete_gram[c, 1:K, 1:K], log_ratio, N - n);
      vector[K] own_effect = effect[complete_pattern[c]]';
      vector[K] reach = factor * own_effect;
      // From a row of complete_rows to Phi'(curve - its mean)
      matrix[Q + K, K] to_residual = append_row(-own_slope * complete_gram[c, 1:K, 1:K],
                                                identity_matrix(K));
      matrix[Q + K, K] to_seen = to_residual * factor';
      unexplained -= sum(own_slope .* (scatter[1:Q, (Q + 1):(Q + K)] + scatter[1:Q] * to_residual))
                     + sum((scatter * to_seen) .* to_seen);
      centre += complete_rows[c, : , 1:(Q + K)]
                * (to_seen * reach + append_row(own_slope * own_effect, rep_vector(0, K)));
      variance += noise_variance * dot_self(reach) * is_complete[c];
    }
    if (n > 0) {
      matrix[n, K] own_effect = effect[gappy_pattern[c, 1:n]];
      matrix[n, K] expected = gappy_covariates[c, 1:n] * own_slope;
      matrix[n, K] residual = gappy_projection[c, 1:n, 1:K];  // becomes Phi'(curve - its mean)
      for (j in 1:K) {
        // In stanli, diag_pre_multiply would take n^2 steps.
        residual -= rep_matrix(col(expected, j), K) .* gappy_gram[c, 1:n, ((j - 1) * K + 1):(j * K)];
      }
      matrix[n, 2 * K] solved = solve_each_lp(gappy_gram[c, 1:n, 1:(K * K)], log_ratio,
                                              append_col(residual, own_effect));
      matrix[n, K] seen = solved[ : , 1:K];
      matrix[n, K] reach = solved[ : , (K + 1):(2 * K)];
      vector[K] ones = rep_vector(1, K);
      unexplained -= sum(expected .* (gappy_projection[c, 1:n, 1:K] + residual)) + sum(square(seen));
      centre += append_row(0, (expected .* own_effect + seen .* reach) * ones)[gappy_slot[c]];
      variance += noise_variance * append_row(0, square(reach) * ones)[gappy_slot[c]];
    }
    target += -n_observed[c] * log_noise - 0.5 * unexplained / noise_variance;
  }

  if (family == 1) {
    vector[N] total = variance + exp(2 * log_scale[S]);
    target += -0.5 * (sum(log(total)) + sum(square(y - centre) ./ total));
  } else {
    real weight = exp(dot_product(information_power, log_scale - scale_centre));
    vector[N] sd = sqrt(variance);
    vector[N] spread = inv_sqrt(1 + weight * latent_curvature .* variance);
    vector[N] latent = whiten_diagonal(latent_z, spread,
                                       weight * sd .* (latent_pull - latent_curvature .* centre));
    vector[N] eta = centre + sd .* latent;
    target += sum(log(spread)) - 0.5 * dot_self(latent);
    #include shared/outcome_model.stan
  }
}
