// A scalar or survival outcome as the paper writes it, under the default prior: every coefficient,
// group effect and score is a parameter, centred or not.
data {
  int<lower=0, upper=1> centred;
  int<lower=0, upper=1> glm;  // use Stan's fused densities, which the paper does not
  int family;  // 1 Gaussian, 2 Bernoulli, 7 Cox
  int N, D, S, n_penalised;
  matrix[N, D] X;
  vector[D] column_mean;  // zero if X is centred; the intercept's prior is at these means
  vector[N] shift, y;
  matrix[n_penalised, S] penalty;
  vector[n_penalised] log_frequency, variance_share;  // zero for the constant and the line
  int n_limits;
  matrix[n_limits, D] limit;

  int L;
  matrix[L > 0 ? N : 0, L] exposure;
  int n_events;
  matrix[n_events, L] hazard;

  int G;
  array[G > 0 ? N : 0] int group;

  // A latent curve
  int J, M, n_observed, Q;
  matrix[N, Q] covariates;
  real slope_sd;
  matrix[J, M] functions_;
  matrix[J, D] loading;
  array[n_observed] int cell;
  vector[n_observed] observed;
}
transformed data {
  array[N] int binary;
  for (i in 1:N) {
    binary[i] = y[i] > 0.5;
  }
  vector[n_penalised] in_xr;
  for (j in 1:n_penalised) {
    in_xr[j] = log_frequency[j] > 0;
  }
}
parameters {
  vector<lower=0>[S] tau;
  real<lower=0, upper=3.5> smoothness;
  vector[D] raw;
  vector<lower=0>[family == 1] sigma;
  simplex[max(L, 1)] simplex_;
  vector[L > 0] intercept;
  vector<lower=0>[G > 0] group_sd;
  vector[G] group_raw;
  vector<lower=0>[J] score_sd;
  vector<lower=0>[J > 0] noise_sd;
  matrix[N, J] score_raw;
  matrix[Q, J] slope;
}
transformed parameters {
  vector[n_penalised] decay = exp(-2 * smoothness * log_frequency);
  vector[n_penalised] variance = decay ./ (in_xr * dot_product(variance_share, decay) + 1 - in_xr)
                                 ./ (penalty * inv_square(tau));
  vector[D] sd_ = append_row(sqrt(variance), rep_vector(1, D - n_penalised));
  vector[D] theta = centred ? raw : sd_ .* raw;
}
model {
  tau ~ cauchy(0, 1);
  real moved = dot_product(column_mean, theta);
  vector[D] at_means = raw;
  if (L == 0) {
    at_means[D] += moved / X[1, D];
  }
  if (centred) {
    at_means ~ normal(0, sd_);
  } else {
    at_means ~ std_normal();
  }
  if (n_limits > 0) {
    target += -0.5 * dot_self(limit * theta);
  }
  vector[N] rest = shift;
  if (G > 0) {
    group_sd ~ cauchy(0, 1);
    group_raw ~ normal(0, centred ? group_sd[1] : 1.0);
    rest += (centred ? 1.0 : group_sd[1]) * group_raw[group];
  }
  if (J > 0) {
    matrix[N, J] scores = covariates * slope
                          + (centred ? score_raw : diag_post_multiply(score_raw, score_sd));
    to_vector(slope) ~ normal(0, slope_sd);
    score_sd ~ cauchy(0, 1);
    noise_sd ~ cauchy(0, 1);
    for (j in 1:J) {
      col(score_raw, j) ~ normal(0, centred ? score_sd[j] : 1.0);
    }
    observed ~ normal(to_vector(scores * functions_)[cell], noise_sd[1]);
    rest += scores * (loading * theta);
  }
  if (family == 1) {
    sigma ~ cauchy(0, 1);
    if (glm) {
      y ~ normal_id_glm(X, rest, theta, sigma[1]);
    } else {
      y ~ normal(rest + X * theta, sigma[1]);
    }
  } else if (family == 2) {
    if (glm) {
      binary ~ bernoulli_logit_glm(X, rest, theta);
    } else {
      binary ~ bernoulli_logit(rest + X * theta);
    }
  } else {
    vector[N] eta = intercept[1] + rest + X * theta;
    intercept ~ normal(-moved, 10);
    target += sum(log(hazard * simplex_)) + dot_product(y, eta)
              - dot_product(exposure * simplex_, exp(eta));
  }
}
