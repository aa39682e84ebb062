// The factor by which the curves' orders of smoothness nu multiply each coefficient's precision.
// Variance falls as frequency^(-2 nu), and is rescaled so that the variance that the coefficients
// add to the linear predictor does not depend on nu. Each curve has a column of `log_frequency`
// and of `in_curve`, and a row of `variance_share`; these are zero outside its Xr.
vector smoothness_factor(vector half_logit, data real largest_order, data matrix log_frequency,
                         data matrix in_curve, data matrix variance_share) {
  vector[rows(half_logit)] nu = largest_order * inv_logit(2 * half_logit);
  vector[rows(log_frequency)] decay = exp(log_frequency * (-2 * nu));
  return exp(in_curve * log(variance_share * decay)) ./ decay;
}
