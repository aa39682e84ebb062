// A Gaussian outcome with every coefficient integrated out, so only the scales are sampled.
// The coefficients are a dense head of D and a tail of G whose cross-products are diagonal.
// Sums are taken about `point`, a good fit, so that nothing cancels when the noise is small.
functions {
  #include functions/priors.stan
  #include functions/curve_prior.stan
}
data {
  // Scales: where to look for them, and their priors
  int<lower=0> S;
  vector[S] scale_centre, scale_power, scale_heavy, scale_width, scale_rate;
  matrix[S, S] scale_root;

  real n, residual_squares;
  int<lower=0> D, G, n_penalised;
  matrix[n_penalised, S] penalty;
  vector[D + G] fixed_precision, point, gradient;  // in the order of the prior
  array[D] int in_head;
  array[G] int in_tail;
  matrix[D, D] curvature;
  matrix[G, D] coupling;
  int<lower=0, upper=1> is_coupled;  // whether `coupling` is more than rounding error
  vector[G] tail_curvature;
  vector<lower=1>[G] tail_count;  // groups of one size are stood for by a few

  // Each curve's order of smoothness, which is one of the scales
  int<lower=0> n_orders;
  array[n_orders] int order_scale;
  real largest_order;
  matrix[D + G, n_orders] log_frequency, in_curve;
  matrix[n_orders, D + G] variance_share;
}
parameters {
  vector[S] scale_z;
}
transformed parameters {
  vector[S] log_scale = scale_centre + scale_root * scale_z;  // the last is the noise
}
model {
  real weight = exp(-2 * log_scale[S]);
  vector[D + G] precision = prior_precision(log_scale, penalty, fixed_precision);
  if (n_orders > 0) {
    precision .*= smoothness_factor(log_scale[order_scale], largest_order, log_frequency, in_curve,
                                    variance_share);
  }
  vector[D + G] pull = weight * gradient - precision .* point;
  vector[G] tail_precision = weight * tail_curvature + precision[in_tail];
  vector[G] tail_mean = pull[in_tail] ./ tail_precision;

  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  // At a vanishing scale this term all but cancels the last ones. The nudge outweighs their
  // rounding error, which could otherwise trap a chain there during warm-up.
  target += coefficient_prior((1 + 1e-13) * point, precision, n_penalised);
  target += -n * log_scale[S] - 0.5 * weight * residual_squares;
  target += 0.5 * (dot_product(tail_mean, pull[in_tail]) - sum(log(tail_precision)));
  if (max(tail_count) > 1) {
    target += 0.5 * dot_product(tail_count - 1, log(precision[in_tail] ./ tail_precision));
  }
  if (D > 0) {
    matrix[D, D] unexplained = curvature;
    if (is_coupled) {
      unexplained -= crossprod(diag_pre_multiply(sqrt(weight ./ tail_precision), coupling));
    }
    // The factor is that of the head's posterior precision divided by `weight`.
    matrix[D, D] root = cholesky_decompose(add_diag(unexplained, precision[in_head] / weight));
    vector[D] head_pull = pull[in_head] - weight * (coupling' * tail_mean);
    target += 0.5 * dot_self(mdivide_left_tri_low(root, head_pull)) / weight
              - sum(log(diagonal(root))) + D * log_scale[S];
  }
}
