// Integrating out scores xi ~ N(0, diag(sd^2)) from curves Phi xi + noise. With
// A = Phi'Phi + noise^2 diag(sd^-2) and p = Phi'curve, a curve's log density is that of pure noise
// plus p' A^-1 p / (2 noise^2) - log|A| / 2 - sum(log(sd / noise)).

// The inverse Cholesky factor of A for `count` curves that share Phi; adds their determinants.
matrix shared_factor_lp(data matrix gram, vector log_ratio, data real count) {
  int J = rows(gram);
  matrix[J, J] root = cholesky_decompose(add_diag(gram, exp(-2 * log_ratio)));
  target += -count * (sum(log(diagonal(root))) + sum(log_ratio));
  return mdivide_left_tri_low(root, identity_matrix(J));
}

// For curves that each have their own Phi: all Cholesky factors at once, an entry at a time.
// Row i of `gram` is curve i's Phi'Phi, flattened. Row i of `sides` holds its right-hand sides, one
// after another, and the result holds their forward solutions. Adds the determinants.
matrix solve_each_lp(data matrix gram, vector log_ratio, matrix sides) {
  int n = rows(gram);
  int J = rows(log_ratio);
  int n_sides = cols(sides) %/% J;
  vector[J] ridge = exp(-2 * log_ratio);
  array[J + n_sides, J] vector[n] root;
  matrix[n, n_sides * J] solved;
  for (j in 1:J) {
    vector[n] pivot = col(gram, (j - 1) * J + j) + ridge[j];
    for (k in 1:(j - 1)) {
      pivot -= square(root[j, k]);
    }
    target += -0.5 * sum(log(pivot));
    vector[n] shrink = inv_sqrt(pivot);
    for (i in (j + 1):(J + n_sides)) {
      vector[n] entry;
      if (i <= J) {
        entry = col(gram, (j - 1) * J + i);
      } else {
        entry = col(sides, (i - J - 1) * J + j);
      }
      for (k in 1:(j - 1)) {
        entry -= root[i, k] .* root[j, k];
      }
      root[i, j] = entry .* shrink;
      if (i > J) {
        solved[ : , (i - J - 1) * J + j] = root[i, j];
      }
    }
  }
  target += -n * sum(log_ratio);
  return solved;
}
