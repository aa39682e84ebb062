// The likelihood of y given the linear predictor eta, and the prior of the family's own values.
// Their softplus is linear for a value that the data pin down and exponential for one near zero,
// which keeps both close to normal.
vector[L] own;
if (L > 0) {
  vector[L] unbounded = to_own * theta;
  own = own_unit .* log1p_exp(unbounded);
  target += sum(log_inv_logit(unbounded));
}
if (n_strata > 0) {
  target += baseline_prior(own, baseline_mass, in_stratum, concentration, intercept_scale);
  target += survival_log_likelihood(eta, own, w .* y, exposure, hazard, hazard_weight,
                                    interval, interval_row, interval_weight);
} else if (n_cutpoints > 0) {
  vector[n_cutpoints] cutpoint = rep_vector(0, n_cutpoints);
  if (L > 0) {
    cutpoint = cutpoints_lp(own, cutpoint_precision);
    target += dot_product(rank_weight[2:n_cutpoints], log1m_exp(-own));
  }
  target += ordinal_log_likelihood(eta, cutpoint, rank, w);
} else {
  target += family_log_likelihood(family, eta, y, w, tail(log_scale, n_dispersion));
}
