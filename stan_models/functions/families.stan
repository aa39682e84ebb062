// Log-likelihood with frequency weights w, up to a constant. `family` is the `code` of a class in
// sklearn_fda_bayes/_families. Every dispersion parameter is sampled as a log scale.
real family_log_likelihood(data int family, vector eta, data vector y, data vector w,
                           vector log_dispersion) {
  real total = 0;
  if (family == 1) {  // gaussian
    total = -0.5 * exp(-2 * log_dispersion[1]) * dot_product(w, square(y - eta))
            - sum(w) * log_dispersion[1];
  } else if (family == 2) {  // bernoulli
    // In stanli this beats bernoulli_logit_glm, and it overflows only where the density is zero.
    total = -dot_product(w, log(1 + exp((1 - 2 * y) .* eta)));
  } else if (family == 3) {  // poisson
    total = dot_product(w .* y, eta) - dot_product(w, exp(eta));
  } else if (family == 4) {  // negative binomial
    real phi = inv(exp(2 * log_dispersion[1]) + 1e-6);
    total = dot_product(w, lgamma(y + phi) - lgamma(phi)) + dot_product(w .* y, eta - log(phi))
            - dot_product(w .* (y + phi), log1p(exp(eta) / phi));
  } else if (family == 5) {  // gamma
    real shape = exp(-2 * log_dispersion[1]);
    vector[rows(y)] log_ratio = log(y) - eta;
    total = sum(w) * (shape * log(shape) - lgamma(shape))
            + shape * dot_product(w, log_ratio - exp(log_ratio));
  } else if (family == 6) {  // student t
    real nu = 1 + inv(exp(2 * log_dispersion[2]) + 1e-3);
    total = sum(w) * (lgamma((nu + 1) / 2) - lgamma(nu / 2) - 0.5 * log(nu) - log_dispersion[1])
            - (nu + 1) / 2
              * dot_product(w, log1p(square(y - eta) * (exp(-2 * log_dispersion[1]) / nu)));
  }
  return total;
}
