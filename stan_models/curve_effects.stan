// Effects on a response curve, given the covariance of its residuals:
//
//   estimate ~ normal(theta, inverse(H)),   theta[d] ~ normal(0, sqrt(variance[d])),
//   variance = fixed + smooth_weight * tau^2 * t^(-2 nu) + residual_weight * g^2 * s^(-2 nu).
//
// Coefficient d multiplies a function. t is how rough that function is, and for a surface s is how
// rough it is along the predictor. Each term's order nu is uniform. The scales tau and g have the
// density x^2 / (width^2 + x^2)^2, which has a half-Cauchy's tail but vanishes at zero.
// docs/curve_models.md gives the fixed variances and the weights.
//
// H ties the first coefficients together in blocks, and those are sampled. The others are
// independent given the scales and orders, and are integrated out.
functions {
  vector prior_variance(vector log_scale, vector power, data vector fixed,
                        data vector smooth_weight, data vector residual_weight, data vector log_s,
                        data vector log_t, data array[] int smooth_scale,
                        data array[] int residual_scale, data array[] int order) {
    vector[rows(log_scale)] square_scale = exp(2 * log_scale);
    vector[rows(fixed)] residual = square_scale[residual_scale] .* residual_weight;
    if (max(log_s) > 0) {  // only surfaces have an s
      residual .*= exp(power[order] .* log_s);
    }
    return fixed + residual
           + square_scale[smooth_scale] .* smooth_weight .* exp(power[order] .* log_t);
  }
}
data {
  // The scales and the orders: their priors, and where to look for them. The data fix a variance
  // at some roughness, so a log scale is expected to move with the orders, by `shear`.
  int<lower=1> n_scales, n_orders;
  vector[n_orders] order_centre, order_spread;
  vector[n_scales] scale_centre;
  matrix[n_scales, n_orders] shear;
  matrix[n_scales, n_scales] scale_root;
  real<lower=0> scale_width, order_range;

  // The prior variance of each coefficient. The weights hold at the middle of the orders' range.
  int<lower=1> D;
  vector[D] fixed, smooth_weight, residual_weight, log_s, log_t;
  array[D] int smooth_scale, residual_scale, order;

  // The log-likelihood about `point`, a good fit: its gradient, H's diagonal, and H's blocks
  vector[D] point, gradient, information;
  int<lower=0> n_blocks, width;
  array[n_blocks] matrix[width, width] block;
  // For each block, a square root of its coefficients' posterior correlation at the centre
  array[n_blocks] matrix[width, width] correlation_root;
}
transformed data {
  int C = n_blocks * width;
  // Each estimate's square in standard errors. With no information, there is no gradient either.
  vector[D] square_score = square(gradient + information .* point) ./ (information + 1e-300);
}
parameters {
  vector<offset=order_centre, multiplier=order_spread>[n_orders] logit_order;
  vector[n_scales] scale_z;
  vector[C] z;
}
transformed parameters {
  vector[n_orders] power = order_range * (1 - 2 * inv_logit(logit_order));  // -2 (nu - its middle)
  vector[n_scales] log_scale = scale_centre + shear * power + scale_root * scale_z;
  vector[C] step;  // theta - point
  if (C > 0) {
    // Centred and scaled by its conditional posterior, so that z is near a standard normal.
    vector[C] variance = prior_variance(
        log_scale, power, fixed[1:C], smooth_weight[1:C], residual_weight[1:C], log_s[1:C],
        log_t[1:C], smooth_scale[1:C], residual_scale[1:C], order[1:C]);
    vector[C] spread = inv_sqrt(information[1:C] + inv(variance));
    vector[C] correlated;
    for (b in 1:n_blocks) {
      correlated[((b - 1) * width + 1):(b * width)] = correlation_root[b]
                                                      * segment(z, (b - 1) * width + 1, width);
    }
    step = spread .* (spread .* (gradient[1:C] - point[1:C] ./ variance) + correlated);
  }
}
model {
  vector[D] variance = prior_variance(log_scale, power, fixed, smooth_weight, residual_weight,
                                      log_s, log_t, smooth_scale, residual_scale, order);
  vector[D] gain = 1 + information .* variance;
  target += sum(3 * log_scale - 2 * log1p(exp(2 * log_scale) / square(scale_width)));
  target += logistic_lupdf(logit_order | 0, 1);
  // The prior's normalising constant, with the Jacobian of `step` or the integral's volume
  target += -0.5 * sum(log(gain));
  if (C > 0) {
    target += dot_product(gradient[1:C], step)
              - 0.5 * sum(square(point[1:C] + step) ./ variance[1:C]);
    for (b in 1:n_blocks) {
      vector[width] part = segment(step, (b - 1) * width + 1, width);
      target += -0.5 * dot_product(part, block[b] * part);
    }
  }
  if (C < D) {
    target += -0.5 * sum(square_score[(C + 1):D] ./ gain[(C + 1):D]);
  }
}
