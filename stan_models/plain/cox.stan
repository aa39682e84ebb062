// Functional Cox regression (Jiang, Crainiceanu and Cui 2025, section 3):
//
//   hazard[i](u) = exp(eta[i]) * sum over l of baseline_weight[l] * M[l](u),
//   eta[i] = intercept + integral of W[i](t) beta(t) dt + Z[i] gamma + offset[i] + group effects.
//
// The M[l] are M-splines, each divided by the subjects' mean exposure to it unless `paper` is 1.
// Each stratum has its own intercept and splines, whose weights add up to one. With beta(t) in a
// spline basis, the integral and Z gamma are X * b. X is centred and scaled; the generated
// quantities undo that.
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
  int<lower=0> N, K, P;  // rows, penalised coefficients, and the others
  matrix[N, K + P] X;
  vector[N] shift;  // the offset, plus a rough intercept
  vector<lower=0>[N] w;  // how often each row counts

  int<lower=0> L, n_strata, n_events, n_windows;
  array[N] int stratum;
  matrix[n_strata, L] in_stratum;  // 1 for each stratum's own splines
  matrix[N, L] exposure;  // the splines' integrals over the time known to be event-free
  array[n_events] int event_row;  // the rows with an event at a known time
  matrix[n_events, L] at_event;  // the splines at that time
  array[n_windows] int window_row;  // the rows with a left- or interval-censored event
  matrix[n_windows, L] over_window;  // the splines' integrals over the window that holds it

  int<lower=0> R, G;  // random intercepts and slopes, and their effects over all the groups
  array[R] vector[N] group_feature;  // 1 for an intercept, else the standardised covariate
  array[R, N] int effect_of;  // which effect each row takes
  array[G] int sd_of;  // which of the R each effect belongs to
  vector[R] group_rate, group_unit;
  matrix[n_strata, G] group_centre;  // gives each stratum's mean effect; zero with many groups

  int<lower=0, upper=1> paper;  // 1 for prior="paper", 0 for the default
  real<lower=0> curve_scale, scalar_scale, intercept_scale, group_scale, baseline_concentration;
  int<lower=0> S, C;  // smoothing scales, and curves whose order of smoothness is learnt
  vector[S] smoothing_rate;  // each *_rate is the `rate` of scale_lpdf, in this program's units
  array[K] int scale_of;  // which scale each penalised coefficient has
  array[C] int first, last;  // where each of those curves' Xr lies in X
  vector[K] frequency, share;  // each function's half-cycles, and its share of Xr's variance
  matrix[K, K] limit;  // keeps the curves' total effect moderate under separation; else zero
  vector[K] information;  // roughly 1 / (standard error)^2; it affects only the speed

  // The way back to the user's units
  int<lower=0> M, n_gamma, n_tau;
  real level;
  matrix[M, K + P] to_beta;
  matrix[n_gamma, K + P] to_gamma;
  vector[K + P] origin;  // what centring took from X
  array[n_tau] int tau_of;
  array[C] int null_tau_of;
}
parameters {
  vector[n_strata] alpha;  // the intercept of the centred design
  vector<lower=0>[L] raw_weight;
  vector[K] b_z;  // the penalised coefficients, before `spread` scales them
  vector[P] b_fixed;  // the others: the scalars', and any part of a spline that is not shrunk
  vector<lower=0>[S] smoothing;
  vector<lower=0, upper=3.5>[C] smoothness;
  vector[G] u_z;  // non-centred: each group effect over its s.d.
  vector<lower=0>[R] u_sd;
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
  // Gamma variables over their sum are Dirichlet, and unlike simplexes can differ in number.
  vector[L] baseline_weight = raw_weight ./ (in_stratum' * (in_stratum * raw_weight));
  vector[n_strata] own_level = alpha;  // the groups' effects are centred, as X is
  if (G > 0) {
    own_level -= group_centre * (u_sd[sd_of] .* u_z);
  }
}
model {
  target += normal_lpdf(head(b, K) | 0, b_sd) + sum(log(spread));  // with the Jacobian
  smoothing ~ scale(paper, curve_scale, smoothing_rate);
  target += -0.5 * dot_product(head(b, K), limit * head(b, K));
  alpha ~ normal(0, intercept_scale);
  if (!paper) {  // the paper's is flat
    b_fixed ~ normal(0, scalar_scale);
  }
  u_z ~ std_normal();
  u_sd ~ scale(paper, group_scale, group_rate);
  raw_weight ~ gamma(baseline_concentration, 1);

  vector[N] eta = own_level[stratum] + shift + X * b;
  for (r in 1:R) {
    eta += u_sd[r] * group_feature[r] .* u_z[effect_of[r]];
  }
  // The log of surviving the event-free time, and then of each event given that
  target += -dot_product(w, (exposure * baseline_weight) .* exp(eta));
  if (n_events > 0) {
    target += dot_product(w[event_row], log(at_event * baseline_weight) + eta[event_row]);
  }
  if (n_windows > 0) {
    target += dot_product(w[window_row],
                          log1m_exp(-(over_window * baseline_weight) .* exp(eta[window_row])));
  }
}
generated quantities {
  vector[M] beta = to_beta * b;  // each function on its grid, one after another
  vector[n_gamma] gamma = to_gamma * b;
  vector[n_tau] tau = smoothing[tau_of];
  vector[C] null_tau = smoothing[null_tau_of];
  vector[n_strata] intercept = level + own_level - dot_product(origin, b);
  vector[R] group_sd = group_unit .* u_sd;
  vector[G] group_effect = group_sd[sd_of] .* u_z;
}
