// Function-on-scalar regression with prior="paper" (Jiang, Crainiceanu and Cui 2025, section 5):
//
//   Y[i](t) ~ normal(intercept(t) + Z[i] beta(t) + sum over j of xi[i, j] phi[j](t), sigma),
//   xi[i, j] ~ normal(0, sqrt(eigenvalue[j])).
//
// The phi[j] are principal components of the residuals, and are held fixed. Each function of t is
// Psi_r * b_r + Psi_f * b_f, where b_r ~ normal(0, tau) is the penalty on its second derivative and
// b_f, for the line and the constant, is flat. Y and Z are scaled; the generated quantities undo
// that.
data {
  int<lower=0> N, M, P;  // curves, points, and functions: each covariate's, then the intercept
  int<lower=0> n_observed;
  vector[n_observed] y;
  array[n_observed] int cell;  // where each value lies in the N x M matrix, column by column
  matrix[N, P] X;  // Z, and a column of ones
  row_vector[P] X_mean;  // the means of Z, and a zero

  int<lower=0> Kr, Kf, J;
  matrix[Kr, M] Psi_r;
  matrix[Kf, M] Psi_f;
  matrix[J, M] Phi;  // with a mean square of one

  // Every variance is inverse-gamma(0.001, 0.001) in the user's units, so these rates differ.
  vector[P] smoothing_rate;
  real score_rate, noise_rate;

  // These affect only the speed: roughly 1 / (standard error)^2 for b_r, and each curve's Y phi / M
  matrix[P, Kr] information;
  matrix[N, J] along_phi;

  // The way back to the user's units
  real level, unit, score_unit;
  vector[P - 1] to_beta;
}
transformed data {
  matrix[N, P] X_centred = X - rep_matrix(X_mean, N);
}
parameters {
  matrix[P, Kr] b_z;
  matrix[P, Kf] b_f;  // for the centred design, which a flat prior allows
  matrix[N, J] xi_z;
  vector<lower=0>[P] smoothing_variance;
  vector<lower=0>[J] score_variance;
  real<lower=0> noise_variance;
}
transformed parameters {
  // Non-centred where the data say little about a coefficient, and centred where they say much
  matrix[P, Kr] spread = inv_sqrt(rep_matrix(inv(smoothing_variance), Kr) + information);
  matrix[P, Kr] b_r = spread .* b_z;
}
model {
  matrix[N, M] mu = X * (b_r * Psi_r) + X_centred * (b_f * Psi_f);
  // The scores are sampled about their mean given mu, in units of their s.d. given mu. Otherwise
  // they and the effects could only move together, in small steps.
  vector[J] xi_spread = inv_sqrt(inv(score_variance) + M / noise_variance);
  matrix[N, J] xi = diag_post_multiply(along_phi - mu * Phi' / M,
                                       square(xi_spread) * M / noise_variance)
                    + diag_post_multiply(xi_z, xi_spread);
  target += sum(log(spread)) + N * sum(log(xi_spread));  // the Jacobians

  smoothing_variance ~ inv_gamma(0.001, smoothing_rate);
  score_variance ~ inv_gamma(0.001, score_rate);
  noise_variance ~ inv_gamma(0.001, noise_rate);
  for (p in 1:P) {
    b_r[p] ~ normal(0, sqrt(smoothing_variance[p]));
  }
  for (j in 1:J) {
    col(xi, j) ~ normal(0, sqrt(score_variance[j]));
  }
  y ~ normal(to_vector(mu + xi * Phi)[cell], sqrt(noise_variance));
}
generated quantities {
  matrix[P - 1, M] beta = diag_pre_multiply(to_beta, (b_r * Psi_r + b_f * Psi_f)[1:(P - 1)]);
  row_vector[M] intercept = level + unit * (b_r[P] * Psi_r + (b_f[P] - X_mean * b_f) * Psi_f);
  vector[P] tau = unit * sqrt(smoothing_variance);
  vector[J] eigenvalue = square(score_unit) * score_variance;
  real sigma = unit * sqrt(noise_variance);
}
