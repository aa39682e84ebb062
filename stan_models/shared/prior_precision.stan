// From scale_z to the log scales, and to each coefficient's prior precision.
vector[S] log_scale = scale_centre + scale_root * scale_z;
vector[D] precision = prior_precision(log_scale, penalty, fixed_precision);
if (n_orders > 0) {
  precision .*= smoothness_factor(log_scale[order_scale], largest_order, log_frequency, in_curve,
                                  variance_share);
}
