// Changes of variables that make the posterior close to a standard normal at every value of the
// scales (the priors' s.d.s and the dispersions). NUTS samples z, and these turn it into the
// coefficients theta. They rest on a quadratic expansion of the log-likelihood,
//   weight * (pull' theta - theta' curvature theta / 2),
// but add their Jacobian, so a poor expansion costs speed and never exactness.

// For values that are independent under the expansion, with the posterior s.d. `spread` and the
// mean spread^2 * pull. The log Jacobian is sum(log(spread)).
vector whiten_diagonal(vector z, vector spread, vector pull) {
  return spread .* (spread .* pull + z);
}

// Blocks of coefficients, each given the earlier ones. Dense ones are factorised
// here; the others were rotated to be diagonal. The log Jacobian is appended to the result, since
// stanli has no `jacobian +=`.
vector whiten(vector z, vector precision, real weight, data matrix curvature, data vector pull,
              data array[] int block_edge, data array[] int is_dense) {
  real log_jacobian = 0;
  vector[rows(z)] theta = rep_vector(0, rows(z));
  for (b in 1:size(is_dense)) {
    int first = block_edge[b] + 1;
    int last = block_edge[b + 1];
    int width = last - first + 1;
    vector[width] left = pull[first:last];
    if (first > 1) {
      left = left - curvature[first:last, 1:(first - 1)] * theta[1:(first - 1)];
    }
    if (is_dense[b]) {
      matrix[width, width] root = cholesky_decompose(
          add_diag(weight * curvature[first:last, first:last], precision[first:last]));
      vector[width] shifted = mdivide_left_tri_low(root, weight * left) + z[first:last];
      theta[first:last] = mdivide_right_tri_low(shifted', root)';
      log_jacobian -= sum(log(diagonal(root)));
    } else {
      vector[width] spread = inv_sqrt(weight * diagonal(curvature)[first:last]
                                      + precision[first:last]);
      theta[first:last] = whiten_diagonal(z[first:last], spread, weight * left);
      log_jacobian += sum(log(spread));
    }
  }
  return append_row(theta, log_jacobian);
}
