// The log prior of the baseline's weights a. In each stratum, a .* mass = exp(intercept) * simplex.
real baseline_prior(vector a, data vector mass, data matrix in_stratum, data real concentration,
                    data real intercept_scale) {
  vector[rows(in_stratum)] intercept = log(in_stratum * (mass .* a));
  return (concentration - 1) * sum(log(a)) - concentration * sum(intercept' * in_stratum)
         - 0.5 * dot_self(intercept / intercept_scale);
}

// Proportional hazards. Rows of `exposure` are weighted I-splines over the time known to be
// event-free; `hazard` holds M-splines at the distinct exact event times; `interval` holds
// I-splines over the windows of left- and interval-censored events.
real survival_log_likelihood(vector eta, vector a, data vector exact_weight, data matrix exposure,
                             data matrix hazard, data vector hazard_weight, data matrix interval,
                             data array[] int interval_row, data vector interval_weight) {
  real total = dot_product(exact_weight, eta) - dot_product(exposure * a, exp(eta));
  if (rows(hazard) > 0) {
    total += dot_product(hazard_weight, log(hazard * a));
  }
  if (rows(interval) > 0) {
    total += dot_product(interval_weight, log1m_exp(-(interval * a) .* exp(eta[interval_row])));
  }
  return total;
}
