// From z and group_z to theta and the groups' effects, with the log Jacobians.
vector[D + 1] whitened = whiten(z, precision, weight, curvature, pull, block_edge, is_dense);
vector[M * G] group_effect;  // u, column by column
real group_jacobian = 0;
if (G > 0) {
  vector[M * G] explained = group_coupling * whitened[1:D];
  for (m in 1:M) {
    vector[G] left = col(group_pull, m) - segment(explained, (m - 1) * G + 1, G);
    vector[G] spread = inv_sqrt(weight * col(group_curvature, (m - 1) * M + m)
                                + exp(-2 * log_scale[group_scale[m]]));
    for (k in 1:(m - 1)) {
      left -= col(group_curvature, (m - 1) * M + k) .* segment(group_effect, (k - 1) * G + 1, G);
    }
    group_effect[((m - 1) * G + 1):(m * G)] = whiten_diagonal(segment(group_z, (m - 1) * G + 1, G),
                                                              spread, weight * left);
    group_jacobian += sum(log(spread));
  }
}
