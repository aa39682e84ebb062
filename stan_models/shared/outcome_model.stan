// The likelihood of y given the linear predictor eta, and the prior of a baseline hazard.
vector[L] baseline;
if (L > 0) {
  baseline = baseline_lp(to_baseline * theta, baseline_unit, baseline_mass, in_stratum,
                         concentration, intercept_scale);
  target += survival_log_likelihood(eta, baseline, w .* y, exposure, hazard, hazard_weight,
                                    interval, interval_row, interval_weight);
} else {
  target += family_log_likelihood(family, eta, y, w, tail(log_scale, n_dispersion));
}
