// Log prior of scales s, as a density of log(s). With power 1 and heavy 1 an entry is
// half-Cauchy(width); with power -2a and rate b, s^2 is inverse-gamma(a, b).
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
