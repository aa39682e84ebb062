// G groups with M effects each, and the expansion in them: how they couple to theta, each
// group's M x M curvature in a row, and their pulls
int<lower=0> G, M, n_group_features;  // M is n_group_features for each linear predictor
array[M] int group_scale;
array[G > 0 ? N : 0] int group;
matrix[G > 0 ? N : 0, n_group_features] group_feature;
matrix[M * G, D] group_coupling;
matrix[G, M * M] group_curvature;
matrix[G, M] group_pull;
