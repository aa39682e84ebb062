# mgcv's predictions for the rows that `held` marks, from the others. mgcv.R runs these.
# Curve j has its values in Wj, its grid in Tj and its quadrature weights in Lj.

linear_term <- function(j, k) sprintf("s(T%s, by = LW%s, bs = 'cr', k = %d)", j, j, k)
additive_term <- function(j, k) sprintf("te(W%s, T%s, by = L%s, k = c(8, 8))", j, j, j)

held_out <- function(d, term, family) {
  curves <- sub("W", "", grep("^W", names(d), value = TRUE))
  for (j in curves) {
    values <- d[[paste0("W", j)]]
    d[[paste0("LW", j)]] <- d[[paste0("L", j)]] * sweep(values, 2, colMeans(values[!d$held, ]))
  }
  terms <- sapply(curves, function(j) term(j, min(40, ncol(d[[paste0("W", j)]]))))
  if (!is.null(d$Z)) terms <- c(terms, "Z")
  if (!is.null(d$id)) terms <- c(terms, "s(id, bs = 're')")
  if (is.null(d$event)) d$event <- rep(1, length(d$y))
  rows <- function(kept) lapply(d, function(x) if (is.matrix(x)) x[kept, ] else x[kept])
  train <- rows(!d$held)
  test <- rows(d$held == 1)
  if (!is.null(d$id)) {
    train$id <- factor(train$id)
    test$id <- rep(train$id[1], length(test$y))  # any known group, since its effect is left out
  }
  fit <- gam(reformulate(terms, "y"), family = family, data = train, weights = event, method = "REML")
  type <- if (family$family == "Cox PH") "link" else "response"
  predicted <- predict(fit, test, type = type, exclude = "s(id)")
  if (family$family == "binomial") predicted <- cbind(1 - predicted, predicted)
  data.frame(predicted = unname(predicted))
}

league_models <- list(
  linear_gaussian = function(d) held_out(d, linear_term, gaussian()),
  linear_bernoulli = function(d) held_out(d, linear_term, binomial()),
  linear_cox = function(d) held_out(d, linear_term, cox.ph()),
  additive_gaussian = function(d) held_out(d, additive_term, gaussian())
)
