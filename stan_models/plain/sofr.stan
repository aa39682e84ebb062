// Scalar-on-function regression (Jiang, Crainiceanu and Cui 2025, section 2):
//
//   y[i] ~ family(eta[i]),
//   eta[i] = intercept + integral of W[i](t) beta(t) dt + Z[i] gamma + offset[i] + group effects.
//
// With beta(t) in a spline basis, the integral and Z gamma are X * b. X is centred and scaled, and
// a Gaussian or Student t y is divided by `unit`. The generated quantities undo that.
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
  // 1 Gaussian, 2 Student t, 3 gamma, 4 negative binomial, 5 Poisson, 6 Bernoulli
  int<lower=1, upper=6> family;
  int<lower=0> N, K, P;  // rows, penalised coefficients, and the others
  vector[family <= 3 ? N : 0] y;
  array[family > 3 ? N : 0] int count;  // y, where it is a whole number
  matrix[N, K + P] X;
  vector[N] shift;  // the offset, plus a rough intercept

  int<lower=0> R, G;  // random intercepts and slopes, and their effects over all the groups
  array[R] vector[N] group_feature;  // 1 for an intercept, else the standardised covariate
  array[R, N] int effect_of;  // which effect each row takes
  array[G] int sd_of;  // which of the R each effect belongs to
  vector[R] group_rate, group_unit;

  int<lower=0, upper=1> paper;  // 1 for prior="paper", 0 for the default
  real<lower=0> curve_scale, scalar_scale, intercept_scale, group_scale, dispersion_scale;
  int<lower=0> S, C;  // smoothing scales, and curves whose order of smoothness is learnt
  vector[S] smoothing_rate;  // each *_rate is the `rate` of scale_lpdf, in this program's units
  array[K] int scale_of;  // which scale each penalised coefficient has
  array[C] int first, last;  // where each of those curves' Xr lies in X
  vector[K] frequency, share;  // each function's half-cycles, and its share of Xr's variance
  matrix[K, K] limit;  // keeps the curves' total effect moderate under separation; else zero
  vector[K] information;  // roughly 1 / (standard error)^2; it affects only the speed
  vector[family <= 4] dispersion_rate;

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
  vector[G] u_z;  // non-centred: each group effect over its s.d.
  vector<lower=0>[R] u_sd;
  vector<lower=0>[family <= 4] s;  // the dispersion
  vector<lower=0>[family == 2] tail_weight;  // of a Student t; zero is almost Gaussian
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
  vector[family == 2] nu = 1 + inv(square(tail_weight) + 1e-3);
  vector[family == 3] shape = inv_square(head(s, family == 3));
  vector[family == 4] phi = inv(square(head(s, family == 4)) + 1e-6);
}
model {
  target += normal_lpdf(head(b, K) | 0, b_sd) + sum(log(spread));  // with the Jacobian
  smoothing ~ scale(paper, curve_scale, smoothing_rate);
  target += -0.5 * dot_product(head(b, K), limit * head(b, K));
  if (!paper) {  // the paper's are flat
    alpha ~ normal(0, intercept_scale);
    b_fixed ~ normal(0, scalar_scale);
  }
  u_z ~ std_normal();
  u_sd ~ scale(paper, group_scale, group_rate);
  s ~ scale(paper, dispersion_scale, dispersion_rate);
  tail_weight ~ cauchy(0, 0.3);

  vector[N] rest = alpha + shift;  // eta is rest + X * b
  for (r in 1:R) {
    rest += u_sd[r] * group_feature[r] .* u_z[effect_of[r]];
  }
  if (family == 1) {
    y ~ normal_id_glm(X, rest, b, s[1]);
  } else if (family == 2) {
    y ~ student_t(nu[1], rest + X * b, s[1]);
  } else if (family == 3) {
    y ~ gamma(shape[1], shape[1] * exp(-rest - X * b));
  } else if (family == 4) {
    count ~ neg_binomial_2_log_glm(X, rest, b, phi[1]);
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
  vector[family <= 2] sigma = unit * head(s, family <= 2);
  vector[R] group_sd = group_unit .* u_sd;
  vector[G] group_effect = group_sd[sd_of] .* u_z;
}
