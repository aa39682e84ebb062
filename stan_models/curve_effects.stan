// Effects on a response curve, given the covariance of its residuals:
//
//   estimate ~ normal(theta, inverse(H)),   theta[d] ~ normal(0, sqrt(variance[d])),
//   variance = fixed + s^(-2 nu_s) * (tau^2 * t^(-2 nu_t) + g^2 * sampling variance),
//
// where s and t measure how rough coefficient d's function is along the predictor and along the
// response. The scales tau and g are half-Cauchy, and the orders nu are uniform.
//
// H ties the first coefficients together in blocks, and those are sampled. The others are
// independent given the scales and orders, and are integrated out.
data {
  // The log scales and then the orders on the logit scale: where to look for them, and their priors
  int<lower=1> n_scales, n_orders;
  vector[n_scales + n_orders] hyper_centre, hyper_spread;
  real<lower=0> scale_width, order_range;

  // The prior variance of each coefficient. The weights hold at the middle of the orders' range.
  int<lower=1> D;
  vector[D] fixed, smooth_weight, residual_weight, log_s, log_t;
  array[D] int smooth_scale, residual_scale, s_order, t_order;

  // The log-likelihood about `point`, a good fit: its gradient, H's diagonal, and H's blocks
  vector[D] point, gradient, information;
  int<lower=0> n_blocks, width;
  array[n_blocks] matrix[width, width] block;
  // For each block, a square root of its coefficients' posterior correlation at `hyper_centre`
  array[n_blocks] matrix[width, width] correlation_root;
}
transformed data {
  int C = n_blocks * width;
}
parameters {
  vector<offset=hyper_centre, multiplier=hyper_spread>[n_scales + n_orders] hyper;
  vector[C] z;
}
transformed parameters {
  vector[D] variance;
  vector[C] step;  // theta - point
  {
    vector[n_scales] square_scale = exp(2 * head(hyper, n_scales));
    vector[n_orders] power = order_range * (1 - 2 * inv_logit(tail(hyper, n_orders)));
    variance = fixed + exp(power[s_order] .* log_s)
               .* (square_scale[smooth_scale] .* smooth_weight .* exp(power[t_order] .* log_t)
                   + square_scale[residual_scale] .* residual_weight);
  }
  if (C > 0) {
    // Centred and scaled by its conditional posterior, so that z is near a standard normal.
    vector[C] spread = inv_sqrt(information[1:C] + inv(variance[1:C]));
    vector[C] correlated;
    for (b in 1:n_blocks) {
      correlated[((b - 1) * width + 1):(b * width)] = correlation_root[b]
                                                      * segment(z, (b - 1) * width + 1, width);
    }
    step = spread .* (spread .* (gradient[1:C] - point[1:C] ./ variance[1:C]) + correlated);
  }
}
model {
  vector[n_scales] log_scale = head(hyper, n_scales);
  vector[n_orders] logit_order = tail(hyper, n_orders);
  vector[D] gain = 1 + information .* variance;
  target += sum(log_scale - log1p(exp(2 * log_scale) / square(scale_width)));
  target += logistic_lupdf(logit_order | 0, 1);
  // The prior's normalising constant, with the Jacobian of `step` or the integral's volume
  target += -0.5 * sum(log(gain));
  if (C > 0) {
    target += dot_product(gradient[1:C], step) - 0.5 * sum(square(point[1:C] + step) ./ variance[1:C]);
    for (b in 1:n_blocks) {
      vector[width] part = segment(step, (b - 1) * width + 1, width);
      target += -0.5 * dot_product(part, block[b] * part);
    }
  }
  if (C < D) {
    // Each estimate's square in standard errors. With no information, there is no gradient either.
    vector[D] square_score = square(gradient + information .* point) ./ (information + 1e-300);
    target += -0.5 * sum(square_score[(C + 1):D] ./ gain[(C + 1):D]);
  }
}
