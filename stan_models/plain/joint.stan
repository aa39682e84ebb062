// Regression on a curve W that is seen with noise (Jiang, Crainiceanu and Cui 2025, section 4):
//
//   y[i] ~ family(eta[i]),
//   eta[i] = intercept + integral of D[i](t) beta(t) dt + Z[i] gamma + offset[i],
//   W[i](t) ~ normal(D[i](t), noise_sd),   D[i](t) = mu(t) + sum over j of xi[i, j] phi[j](t),
//   xi[i, j] ~ normal(Z[i] Gamma[j], sqrt(eigenvalue[j])).
//
// mu and phi come from FPCA, and are held fixed. The paper centres the scores at their estimates,
// which uses the curves twice. Here W and xi are measured from the means that FPCA gave them given
// Z, and X * b is the effect of that mean curve and of Z. All are scaled, and X is centred; the
// generated quantities undo that.
functions {
  // The prior of standard deviations s. The paper's is inverse-gamma on s^2, with its Jacobian.
  // The default is half-Cauchy; its `rate` is zero, or so small that it matters only in exact fits.
  real scale_lpdf(vector s, data int paper, data real width, data vector rate) {
    if (paper) {
      return inv_gamma_lpdf(square(s) | 0.001, rate) + sum(log(s));
    }
    return cauchy_lpdf(s | 0, width) - sum(rate ./ square(s));
  }
}
data {
  int<lower=1, upper=6> family;  // 1 Gaussian, 5 Poisson, 6 Bernoulli, as in sofr.stan
  int<lower=0> N, K, P;  // rows, penalised coefficients, and the others
  vector[family == 1 ? N : 0] y;  // divided by `unit`
  array[family > 1 ? N : 0] int count;  // y, where it is a whole number
  matrix[N, K + P] X;
  vector[N] shift;  // the offset, plus a rough intercept

  // J components, of which the first J1 have their own variances and slopes on Q covariates. The
  // curves enter by their sums of squares and products with phi, over their observed points.
  int<lower=1> J, J1, Q, n_observed, n_patterns;
  real sum_squares;
  matrix[N, J] projection;  // phi' W
  array[n_patterns] matrix[J, J] gram;  // phi' phi, for each pattern of gaps
  array[N] int pattern;
  matrix[J, K + P] loading;  // the row of X that a unit of each score adds
  matrix[N, Q] covariates;  // Z and a constant, made orthogonal
  vector[J - J1] minor_ratio;  // the s.d. of each later score over that of the noise
  vector[J1 + 1] curve_rate;
  real slope_scale, score_unit, noise_unit;

  int<lower=0, upper=1> paper;  // 1 for prior="paper", 0 for the default
  real<lower=0> curve_scale, scalar_scale, intercept_scale, dispersion_scale;
  int<lower=0> S, C;  // smoothing scales, and curves whose order of smoothness is learnt
  vector[S] smoothing_rate;  // each *_rate is the `rate` of scale_lpdf, in this program's units
  array[K] int scale_of;  // which scale each penalised coefficient has
  array[C] int first, last;  // where each of those curves' Xr lies in X
  vector[K] frequency, share;  // each function's half-cycles, and its share of Xr's variance
  matrix[K, K] limit;  // keeps the curves' total effect moderate under separation; else zero
  vector[K] information;  // roughly 1 / (standard error)^2; it affects only the speed
  vector[family == 1] dispersion_rate;

  // The way back to the user's units
  int<lower=0> M, n_gamma, n_tau;
  real level, unit;
  matrix[M, K + P] to_beta;
  matrix[n_gamma, K + P] to_gamma;
  vector[K + P] origin;  // what centring took from X
  array[n_tau] int tau_of;
  array[C] int null_tau_of;
}
parameters {
  real alpha;  // the intercept of the centred design
  vector[K] b_z;  // the penalised coefficients, before `spread` scales them
  vector[P] b_fixed;  // the others: the scalars', and any part of a spline that is not shrunk
  vector<lower=0>[S] smoothing;
  vector<lower=0, upper=3.5>[C] smoothness;
  matrix[N, J] xi;  // centred, since each curve says much about its own scores
  matrix[Q, J1] slope;
  vector<lower=0>[J1] xi_sd;
  real<lower=0> noise;
  vector<lower=0>[family == 1] s;  // the s.d. of a Gaussian y
}
transformed parameters {
  vector[K] b_sd = smoothing[scale_of];  // the prior s.d. of each penalised coefficient
  for (c in 1:C) {  // variance falls as frequency^(-2 smoothness), and its total stays the same
    vector[last[c] - first[c] + 1] v = exp(-2 * smoothness[c] * log(frequency[first[c]:last[c]]));
    b_sd[first[c]:last[c]] .*= sqrt(v / dot_product(share[first[c]:last[c]], v));
  }
  // Non-centred where the data say little about a coefficient, and centred where they say much
  vector[K] spread = inv_sqrt(inv_square(b_sd) + information);
  vector[K + P] b = append_row(spread .* b_z, b_fixed);
}
model {
  target += normal_lpdf(head(b, K) | 0, b_sd) + sum(log(spread));  // with the Jacobian
  smoothing ~ scale(paper, curve_scale, smoothing_rate);
  target += -0.5 * dot_product(head(b, K), limit * head(b, K));
  if (!paper) {  // the paper's are flat
    alpha ~ normal(0, intercept_scale);
    b_fixed ~ normal(0, scalar_scale);
  }
  s ~ scale(paper, dispersion_scale, dispersion_rate);

  append_row(xi_sd, noise) ~ scale(paper, 1.0, curve_rate);
  to_vector(slope) ~ normal(0, slope_scale);
  for (j in 1:J) {
    if (j <= J1) {
      col(xi, j) ~ normal(covariates * col(slope, j), xi_sd[j]);
    } else {
      col(xi, j) ~ normal(0, noise * minor_ratio[j - J1]);
    }
  }
  real squared_error = sum_squares - 2 * sum(projection .* xi);  // of W about D
  for (i in 1:N) {
    squared_error += xi[i] * gram[pattern[i]] * xi[i]';
  }
  target += -n_observed * log(noise) - 0.5 * squared_error / square(noise);

  vector[N] rest = alpha + shift + xi * (loading * b);  // eta is rest + X * b
  if (family == 1) {
    y ~ normal_id_glm(X, rest, b, s[1]);
  } else if (family == 5) {
    count ~ poisson_log_glm(X, rest, b);
  } else {
    count ~ bernoulli_logit_glm(X, rest, b);
  }
}
generated quantities {
  vector[M] beta = to_beta * b;  // each function on its grid, one after another
  vector[n_gamma] gamma = to_gamma * b;
  vector[n_tau] tau = unit * smoothing[tau_of];
  vector[C] null_tau = unit * smoothing[null_tau_of];
  real intercept = level + unit * (alpha - dot_product(origin, b));
  vector[family == 1] sigma = unit * s;
  vector[J1] eigenvalue = square(score_unit * xi_sd);
  real noise_sd = noise_unit * noise;
}
