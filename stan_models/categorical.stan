// An outcome of K unordered classes:
//
//   y[i] ~ categorical_logit(predictor[i] * contrast),
//   predictor[i, p] = X[i] * coefficient[ : , p] + group_feature[i] * u[group[i], : , p].
//
// The K - 1 predictors have the prior of regression.stan, and share its scales. The rows of
// `contrast` are orthogonal, of one length, and sum to zero, so no class is treated differently.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
}
data {
  #include shared/prior_data.stan
  #include shared/whitening_data.stan
  int<lower=1> N, K;
  matrix[N, K] in_class;  // one for a row's own class, and zero for the others
  vector[N] w;  // frequency weights
  matrix[K - 1, K] contrast;
  matrix[N, D %/% (K - 1)] X;
  matrix[D, D] to_predictors;  // from theta to the coefficients, predictor by predictor

  // The soft limit of shared/outcome_data.stan, which holds for each predictor
  int<lower=0> n_limits;
  matrix[n_limits, D %/% (K - 1)] limit;

  #include shared/cohort_data.stan
  #include shared/group_data.stan
}
parameters {
  vector[S] scale_z;
  vector[D] z;
  vector[M * G] group_z;
}
transformed parameters {
  #include shared/prior_precision.stan
  real weight = 1;
  #include shared/whitened_effects.stan
}
model {
  vector[D] theta = whitened[1:D];
  matrix[cols(X), K - 1] coefficient = to_matrix(to_predictors * theta, cols(X), K - 1);
  if (S > 0) {
    target += scale_prior(log_scale, scale_power, scale_heavy, scale_width, scale_rate);
  }
  if (n_limits > 0) {
    target += -0.5 * sum(square(limit * coefficient));
  }
  target += coefficient_prior(theta, precision, n_penalised) + whitened[D + 1] + group_jacobian;
  matrix[N, K - 1] predictor = X * coefficient;
  if (G > 0) {
    for (p in 1:(K - 1)) {
      vector[N] added = col(predictor, p);
      for (j in 1:n_group_features) {
        int m = (p - 1) * n_group_features + j;
        vector[G] u = segment(group_effect, (m - 1) * G + 1, G);
        added += col(group_feature, j) .* u[group];
        target += normal_lupdf(u | 0, exp(log_scale[group_scale[m]]));
      }
      predictor[ : , p] = added;
    }
  }
  // Measured from the row's own class, the sum overflows only where the density is zero.
  matrix[N, K] eta = predictor * contrast;
  vector[K] ones = rep_vector(1, K);
  target += -dot_product(w, log(exp(eta - rep_matrix((eta .* in_class) * ones, K)) * ones));
  if (n_expanded > 0) {
    vector[D] step = theta - origin;
    target += dot_product(step, origin_slope - 0.5 * (origin_curvature * step));
  }
}
