// Gaussian response curves as the paper writes them, under the default prior: every coefficient
// and score is a parameter, centred or not.
data {
  int<lower=0, upper=1> centred;
  int N, M, P, K, D, S, n_penalised, n_observed;
  matrix[N, P] X;
  matrix[K, M] basis;
  matrix[n_penalised, S] penalty;
  vector[S] tau_width;
  // From theta to the spline coefficients, as compressed sparse rows
  int n_entries;
  vector[n_entries] entry;
  array[n_entries] int entry_column;
  array[P * K + 1] int row_start;

  array[n_observed] int cell;
  vector[n_observed] y;

  int J, G, H;
  matrix[J, M] functions_;
  matrix[H, M] group_functions;
  array[G > 0 ? N : 0] int group;
}
parameters {
  vector<lower=0>[S] tau;
  vector[D] raw;
  real<lower=0> sigma;
  vector<lower=0>[J] score_sd;
  matrix[N, J] score_raw;
  vector<lower=0>[H] group_sd;
  matrix[G, H] group_raw;
}
transformed parameters {
  vector[D] sd_ = append_row(inv_sqrt(penalty * inv_square(tau)), rep_vector(1, D - n_penalised));
  vector[D] theta = centred ? raw : sd_ .* raw;
}
model {
  vector[P * K] spline = csr_matrix_times_vector(P * K, D, entry, entry_column, row_start, theta);
  matrix[N, M] mean_ = X * (to_matrix(spline, K, P)' * basis)
                       + (centred ? score_raw : diag_post_multiply(score_raw, score_sd)) * functions_;
  tau ~ cauchy(0, tau_width);
  sigma ~ cauchy(0, 1);
  score_sd ~ cauchy(0, 1);
  if (centred) {
    raw ~ normal(0, sd_);
  } else {
    raw ~ std_normal();
  }
  for (j in 1:J) {
    col(score_raw, j) ~ normal(0, centred ? score_sd[j] : 1.0);
  }
  if (G > 0) {
    matrix[G, H] scores = centred ? group_raw : diag_post_multiply(group_raw, group_sd);
    group_sd ~ cauchy(0, 1);
    for (h in 1:H) {
      col(group_raw, h) ~ normal(0, centred ? group_sd[h] : 1.0);
    }
    mean_ += (scores * group_functions)[group];
  }
  y ~ normal(to_vector(mean_)[cell], sigma);
}
