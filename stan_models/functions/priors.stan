// Log prior of scales s, as a density of log(s). With power 1 and heavy 1 an entry is
// half-Cauchy(width); with power -2a, heavy 0 and rate b, s^2 is inverse-gamma(a, b).
real scale_prior(vector log_scale, data vector power, data vector heavy, data vector width,
                 data vector rate) {
  vector[rows(log_scale)] variance = exp(2 * log_scale);
  return dot_product(power, log_scale) - dot_product(heavy, log1p(variance ./ square(width)))
         - sum(rate ./ variance);
}

// The penalised coefficients come first. The precision of the others is fixed, and may be zero.
vector prior_precision(vector log_scale, data matrix penalty, data vector fixed_precision) {
  vector[rows(fixed_precision)] precision = fixed_precision;
  if (rows(penalty) > 0) {
    precision[1:rows(penalty)] = penalty * exp(-2 * log_scale);
  }
  return precision;
}

real coefficient_prior(vector theta, vector precision, data int n_penalised) {
  real total = -0.5 * dot_product(precision, square(theta));
  if (n_penalised > 0) {
    total += 0.5 * sum(log(precision[1:n_penalised]));
  }
  return total;
}

// The factor by which the curves' orders of smoothness nu multiply each coefficient's precision.
// Variance falls as frequency^(-2 nu), and is rescaled so that the variance that the coefficients
// add to the linear predictor does not depend on nu. Each curve has a column of `log_frequency`
// and of `in_curve`, and a row of `variance_share`; these are zero outside its penalised part.
vector smoothness_factor(vector half_logit, data real largest_order, data matrix log_frequency,
                         data matrix in_curve, data matrix variance_share) {
  vector[rows(half_logit)] nu = largest_order * inv_logit(2 * half_logit);
  vector[rows(log_frequency)] decay = exp(log_frequency * (-2 * nu));
  return exp(in_curve * log(variance_share * decay)) ./ decay;
}
