// N outcomes y with frequency weights w. For survival, y marks the exact events.
int<lower=1> family, N;
vector[N] y, w;
int<lower=0> n_dispersion;  // the family's parameters are the last of the scales
vector[S] information_power;  // the likelihood's curvature is proportional to scale^power

// The family's own L positive values, which come from the last L coefficients: the weights of a
// baseline hazard, or the gaps between cutpoints.
int<lower=0> L;
matrix[L, D] to_own;
vector[L] own_unit;

// Ordered classes; see ordinal.stan. These are empty for the other families.
int<lower=0> n_cutpoints;
array[n_cutpoints > 0 ? N : 0] int rank;
vector[n_cutpoints > 0 ? n_cutpoints + 1 : 0] rank_weight;
real cutpoint_precision;

// The baseline hazard; see survival.stan. These are empty for the other families.
int<lower=0> n_strata, n_times, n_intervals;
vector[n_strata > 0 ? L : 0] baseline_mass;
matrix[n_strata, L] in_stratum;
real concentration, intercept_scale;
matrix[n_strata > 0 ? N : 0, L] exposure;
matrix[n_times, L] hazard;
vector[n_times] hazard_weight;
matrix[n_intervals, L] interval;
array[n_intervals] int interval_row;
vector[n_intervals] interval_weight;

// The linear predictor is shift + X * (the other coefficients).
matrix[N, D - L] X;
vector[N] shift;

// |limit * theta| is the s.d. that the curves and smooths add to it, as a share of a soft limit.
// Its penalty keeps their effects finite where they could predict y perfectly.
int<lower=0> n_limits;
matrix[n_limits, D] limit;
