// The expansion of the log-likelihood, and the blocks of coefficients, that `whiten` takes.
vector[D] pull;
matrix[D, D] curvature;
int<lower=0> n_blocks;
array[n_blocks + 1] int block_edge;
array[n_blocks] int is_dense;
