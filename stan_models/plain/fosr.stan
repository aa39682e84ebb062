// Function-on-scalar regression under the default prior, GIVEN the covariance of the residuals:
//
//   Y[i] ~ multi_normal(intercept + Z[i] beta,  Psi Sigma Psi' + noise_variance I),
//
// over each curve's observed points. This is not a full posterior. Sigma and noise_variance were
// estimated beforehand and are data, so they stay as they are if you change the model. The
// estimator allows for their uncertainty by widening its draws to a Student t. To do the same,
// multiply each draw's distance from the posterior mean of beta or the intercept by `stretch`.
//
// Each function of t is Psi * directions[p] * theta[p], along directions in which its estimates are
// independent. Those in which the curves vary most have a fixed, wide prior, and the others are
// smoothed. Y is scaled, and X is a centred mix of Z; the generated quantities undo that.
data {
  int<lower=0> N, M, P;  // curves, points, and functions: one for each covariate, then the mean
  matrix[N, M] Y;  // zero in the gaps
  matrix<lower=0, upper=1>[N, M] observed;
  matrix[N, P] X;

  int<lower=0> K;
  matrix[M, K] Psi;
  matrix[K, K] Sigma;
  real<lower=0> noise_variance, freedom;  // `freedom` is that of the Student t

  real<lower=0> curve_scale;
  array[P] matrix[K, K] directions;
  array[P] vector[K] is_smoothed, roughness;
  array[P] vector[K] v;  // the wide variance, or for a smoothed direction that of its estimate
  array[P] vector[K] guess, spread;  // roughly theta's posterior; they only speed up sampling

  // The way back to the user's units
  real level, unit;
  matrix[P - 1, P] to_beta;
  row_vector[P] to_intercept;
}
transformed data {
  // A curve whose mean is Psi * a has the log density pull' a - a' weight a / 2, plus a constant.
  // For its covariance V these are Psi' V^-1 Y and Psi' V^-1 Psi, here by Woodbury's identity.
  array[N] vector[K] pull;
  array[N] matrix[K, K] weight;
  for (i in 1:N) {
    matrix[K, K] gram = Psi' * diag_pre_multiply(observed[i], Psi);
    matrix[K, K] divisor = add_diag(gram * Sigma, noise_variance);
    pull[i] = divisor \ (Y[i] * Psi)';
    weight[i] = divisor \ gram;
  }
}
parameters {
  array[P] vector[K] theta_z;
  vector<lower=0>[P] smoothing, residual_tau;
  vector<lower=0, upper=2.5>[P] smoothness;
}
transformed parameters {
  array[P] vector[K] theta;
  matrix[K, P] B;  // the spline coefficients of each function
  for (p in 1:P) {
    theta[p] = guess[p] + spread[p] .* theta_z[p];
    B[ : , p] = directions[p] * theta[p];
  }
}
model {
  // These scales have a half-Cauchy's tail, but a density that vanishes at zero.
  vector[2 * P] scales = append_row(smoothing, residual_tau);
  target += 2 * sum(log(scales) - log1p(square(scales / curve_scale)));
  for (p in 1:P) {
    vector[K] learnt = square(smoothing[p]) * exp(-2 * smoothness[p] * log(roughness[p]))
                       + square(residual_tau[p]) * v[p];
    theta[p] ~ normal(0, sqrt(v[p] + is_smoothed[p] .* learnt));
  }
  for (i in 1:N) {
    vector[K] a = B * X[i]';
    target += dot_product(a, pull[i] - 0.5 * (weight[i] * a));
  }
}
generated quantities {
  matrix[P - 1, M] beta = to_beta * (Psi * B)';
  row_vector[M] intercept = level + to_intercept * (Psi * B)';
  vector[P] tau = unit * smoothing;
  real stretch = sqrt(freedom / chi_square_rng(freedom));
}
