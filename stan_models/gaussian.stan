// A Gaussian outcome:
//
//   y ~ normal(X * theta, sigma),   theta[d] ~ normal(0, 1 / sqrt(precision[d])).
//
// theta is integrated out, so only the scales are sampled; sigma is the last of them. The columns
// of X are split into a head of H, and a tail of G whose cross-products are diagonal, as those of
// groups' dummies are. Sums are taken about `point`, a good fit, so that nothing cancels when sigma
// is small.
functions {
  #include functions/priors.stan
}
data {
  #include shared/prior_data.stan

  real n, residual_squares;
  vector[D] point, gradient;
  int<lower=0> H, G;
  array[H] int in_head;
  array[G] int in_tail;
  matrix[H, H] curvature;  // head' * head
  matrix[G, H] coupling;  // tail' * head
  int<lower=0, upper=1> is_coupled;  // whether `coupling` is more than rounding error
  // Where they are few enough to keep, the outer product of each row of `coupling` with itself, as
  // a column. A weighted sum of those is several times faster than crossprod.
  int<lower=0, upper=1> has_products;
  matrix[has_products * H * H, has_products * G] coupling_products;
  vector[G] tail_curvature;  // the diagonal of tail' * tail
  // Groups of equal size are merged into a few columns. Each of those counts this many times in
  // the determinant.
  vector<lower=1>[G] tail_count;
}
parameters {
  vector[S] scale_z;
}
transformed parameters {
  #include shared/prior_precision.stan
}
model {
  real weight = exp(-2 * log_scale[S]);
  vector[D] pull = weight * gradient - precision .* point;
  vector[G] tail_precision = weight * tail_curvature + precision[in_tail];
  vector[G] tail_mean = pull[in_tail] ./ tail_precision;

  target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  // At a tiny scale this term is huge, and all but cancels those in `pull` below. The factor
  // 1 + 1e-13 outweighs their rounding error, which could otherwise trap a chain there in warm-up.
  target += coefficient_prior((1 + 1e-13) * point, precision, n_penalised);
  target += -n * log_scale[S] - 0.5 * weight * residual_squares;
  target += 0.5 * (dot_product(tail_mean, pull[in_tail]) - sum(log(tail_precision)));
  if (max(tail_count) > 1) {
    target += 0.5 * dot_product(tail_count - 1, log(precision[in_tail] ./ tail_precision));
  }
  if (H > 0) {
    matrix[H, H] unexplained = curvature;
    if (has_products) {
      unexplained -= to_matrix(coupling_products * (weight ./ tail_precision), H, H);
    } else if (is_coupled) {
      unexplained -= crossprod(diag_pre_multiply(sqrt(weight ./ tail_precision), coupling));
    }
    // The factor is that of the head's posterior precision divided by `weight`.
    matrix[H, H] root = cholesky_decompose(add_diag(unexplained, precision[in_head] / weight));
    vector[H] head_pull = pull[in_head] - weight * (coupling' * tail_mean);
    target += 0.5 * dot_self(mdivide_left_tri_low(root, head_pull)) / weight
              - sum(log(diagonal(root))) + H * log_scale[S];
  }
}
