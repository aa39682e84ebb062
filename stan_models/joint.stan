// An outcome on latent curves that are seen with noise. Given its curve, a subject's scores are
// Gaussian, and so is its linear predictor: one latent number a subject, or none for a Gaussian y.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/families.stan
  #include functions/survival.stan
  #include functions/scores.stan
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

  matrix[N, D - L] X;  // with every score at zero
  vector[N] shift, latent_curvature, latent_pull;

  // Curves, one after another. Each has J scales for its scores, and then one for its noise.
  int<lower=1> C, total_J, widest_J;
  array[C] int J, components_before, scales_before;
  vector[C] n_observed, sum_squares;
  matrix[total_J, D] loading;  // from coefficients to the effect of each score

  // Curves with every point observed; other rows are zero
  matrix[N, C] is_complete;
  matrix[N, total_J] complete_projection;
  matrix[total_J, total_J] complete_gram, complete_scatter;

  // Curves with gaps
  int<lower=0> n_gappy;
  array[C + 1] int gappy_edge;
  array[C, N] int gappy_slot;  // one more than the row's place among its curve's gappy rows, or 1
  matrix[n_gappy, widest_J] gappy_projection;
  matrix[n_gappy, widest_J * widest_J] gappy_gram;
}
parameters {
  vector<offset=scale_centre, multiplier=scale_spread>[S] log_scale;
  vector[D] z;
  vector[family == 1 ? 0 : N] latent_z;
}
transformed parameters {
  vector[D] precision = prior_precision(log_scale, penalty, fixed_precision);
  vector[D + 1] whitened = whiten(z, precision, 1, curvature, pull, block_edge, is_dense);
}
model {
  vector[D] theta = whitened[1:D];
  vector[N] centre = shift + X * theta[1:(D - L)];
  vector[N] variance = rep_vector(0, N);
  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1];

  for (c in 1:C) {
    int first = components_before[c] + 1;
    int last = components_before[c] + J[c];
    int n = gappy_edge[c + 1] - gappy_edge[c];
    real log_noise = log_scale[scales_before[c] + J[c] + 1];
    real noise_variance = exp(2 * log_noise);
    vector[J[c]] log_ratio = segment(log_scale, scales_before[c] + 1, J[c]) - log_noise;
    vector[J[c]] effect = loading[first:last] * theta;
    real unexplained = sum_squares[c];
    if (n < N) {
      matrix[J[c], J[c]] factor = shared_factor_lp(complete_gram[first:last, first:last],
                                                   log_ratio, N - n);
      vector[J[c]] reach = factor * effect;
      unexplained -= sum((factor * complete_scatter[first:last, first:last]) .* factor);
      centre += complete_projection[ : , first:last] * (factor' * reach);
      variance += noise_variance * dot_self(reach) * col(is_complete, c);
    }
    if (n > 0) {
      int top = gappy_edge[c] + 1;
      int bottom = gappy_edge[c + 1];
      matrix[n, 2 * J[c]] solved = solve_each_lp(
          gappy_gram[top:bottom, 1:(J[c] * J[c])], log_ratio,
          append_col(gappy_projection[top:bottom, 1:J[c]], rep_matrix(effect', n)));
      matrix[n, J[c]] seen = solved[ : , 1:J[c]];
      matrix[n, J[c]] reach = solved[ : , (J[c] + 1):(2 * J[c])];
      vector[J[c]] ones = rep_vector(1, J[c]);
      unexplained -= sum(square(seen));
      centre += append_row(0, (seen .* reach) * ones)[gappy_slot[c]];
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
    if (L > 0) {
      vector[L] a = baseline_lp(to_baseline * theta, baseline_unit, baseline_mass, in_stratum,
                                concentration, intercept_scale);
      target += survival_log_likelihood(eta, a, w .* y, exposure, hazard, hazard_weight, interval,
                                        interval_row, interval_weight);
    } else {
      target += family_log_likelihood(family, eta, y, w, tail(log_scale, n_dispersion));
    }
  }
}
