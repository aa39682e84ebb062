// Cutpoints with a mean of zero and these gaps between them, and their prior: before they are
// centred, they are independent normals put in order.
vector cutpoints_lp(vector gap, data real precision) {
  vector[rows(gap) + 1] cutpoint = append_row(0, cumulative_sum(gap));
  cutpoint -= mean(cutpoint);
  target += -0.5 * precision * dot_self(cutpoint);
  return cutpoint;
}

// Proportional odds. A row's chance, inv_logit(upper - eta) - inv_logit(lower - eta), is
// inv_logit(upper - eta) * inv_logit(eta - lower) * (1 - exp(lower - upper)). This gives the first
// two factors; the last is the same for all the rows of a rank.
real ordinal_log_likelihood(vector eta, vector cutpoint, data array[] int rank, data vector w) {
  vector[rows(cutpoint) + 1] below = append_row(-1e30, cutpoint);
  vector[rows(cutpoint) + 1] above = append_row(cutpoint, 1e30);
  return -dot_product(w, log((1 + exp(eta - above[rank])) .* (1 + exp(below[rank] - eta))));
}
