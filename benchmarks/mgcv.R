# mgcv's fits of the benchmarks' models, all by REML. Usage: Rscript mgcv.R MODEL FOLDER
# Each fit returns an estimate and a standard error for every point of the coefficient function.
suppressPackageStartupMessages(library(mgcv))

read_term <- function(fit, term, points, columns = NULL) {
  smooth <- fit$smooth[[term]]
  basis <- PredictMat(smooth, points)
  if (is.null(columns)) columns <- smooth$first.para:smooth$last.para
  se <- sqrt(rowSums((basis %*% fit$Vp[columns, columns]) * basis))
  data.frame(estimate = drop(basis %*% coef(fit)[columns]), se = se)
}

# W holds the curves times the quadrature weights. Z, id and period are optional.
scalar <- function(d, family) {
  d$t <- matrix(d$grid, nrow(d$W), ncol(d$W), byrow = TRUE)
  basis <- if (is.null(d$period)) "cr" else "cc"
  formula <- y ~ s(t, by = W, bs = basis, k = 10)
  if (!is.null(d$Z)) formula <- update(formula, . ~ . + Z)
  if (!is.null(d$id)) {
    d$id <- factor(d$id)
    formula <- update(formula, . ~ . + s(id, bs = "re"))
  }
  if (is.null(d$event)) d$event <- rep(1, length(d$y))
  fit <- gam(formula, family = family, data = d[!names(d) %in% c("grid", "period")],
             weights = event, method = "REML", knots = if (basis == "cc") list(t = d$period))
  rbind(read_term(fit, 1, data.frame(t = d$grid, W = 1)),
        data.frame(estimate = coef(fit), se = sqrt(diag(fit$Vp)))[startsWith(names(coef(fit)), "Z"), ])
}

long_curves <- function(d) {
  n <- nrow(d$Y)
  data.frame(y = c(t(d$Y)), t = rep(d$grid, n), row = rep(seq_len(n), each = ncol(d$Y)))
}

# A random effect of `by` on each column of phi.
add_components <- function(long, phi, by, prefix) {
  names <- paste0(prefix, seq_len(ncol(phi)))
  long[names] <- phi[rep(seq_len(nrow(phi)), length.out = nrow(long)), ]
  list(data = long, terms = sprintf("s(%s, by = %s, bs = 're')", by, names))
}

fosr <- function(d) {
  long <- transform(long_curves(d), x = d$x[row], curve = factor(row))
  model <- add_components(long, as.matrix(d$phi), "curve", "phi")
  terms <- c("s(t, bs = 'cr', k = 10)", "s(t, by = x, bs = 'cr', k = 10)", model$terms)
  if (!is.null(d$id)) {
    model <- add_components(transform(model$data, id = factor(d$id[row])), as.matrix(d$psi), "id", "psi")
    terms <- c(terms, model$terms)
  }
  fit <- bam(reformulate(terms, "y"), data = model$data, method = "fREML", discrete = TRUE)
  read_term(fit, 2, data.frame(t = d$grid, x = 1))
}

# The same random effects, integrated out beforehand: `whiten` is the inverse root of a curve's
# covariance. This is linear in n, where the fit above is cubic.
whitened_fit <- function(d, smooths, designs) {
  penalties <- lapply(smooths, function(smooth) smooth$S)
  names(penalties) <- names(designs)
  designs$y <- c(d$whiten %*% t(d$Y))
  fit <- gam(y ~ mean + effect - 1, data = designs, paraPen = penalties, method = "REML", scale = 1)
  fit$smooth <- smooths
  fit
}

fosr_whitened <- function(d) {
  smooth <- smoothCon(s(t, bs = "cr", k = 10), data.frame(t = d$grid))[[1]]
  basis <- d$whiten %*% smooth$X
  # Rotating the curves by X's QR factors leaves the likelihood of both functions in two of them.
  q <- qr(cbind(1, d$x))
  d$Y <- qr.qty(q, d$Y)[1:2, ]
  designs <- list(mean = kronecker(qr.R(q)[, 1], basis), effect = kronecker(qr.R(q)[, 2], basis))
  read_term(whitened_fit(d, list(smooth, smooth), designs), 2, data.frame(t = d$grid), 11:20)
}

fofr <- function(d) {
  points <- expand.grid(t = d$grid, s = d$grid)
  mean <- smoothCon(s(t, bs = "cr", k = 10), data.frame(t = d$grid))[[1]]
  surface <- smoothCon(te(s, t, bs = "cr", k = c(10, 10)), points)[[1]]
  size <- length(d$grid)
  by_s <- matrix(aperm(array(d$whiten %*% matrix(surface$X, size), c(size, size, 100)), c(2, 1, 3)), size)
  q <- qr(cbind(1, d$W), LAPACK = TRUE)
  r <- qr.R(q)[, order(q$pivot)]
  d$Y <- qr.qty(q, d$Y)[seq_len(nrow(r)), ]
  effect <- matrix(aperm(array(r[, -1] %*% by_s, c(nrow(r), size, 100)), c(2, 1, 3)), ncol = 100)
  designs <- list(mean = kronecker(r[, 1], d$whiten %*% mean$X), effect = effect)
  read_term(whitened_fit(d, list(mean, surface), designs), 2, points, 11:110)
}

models <- list(
  gaussian = function(d) scalar(d, gaussian()),
  bernoulli = function(d) scalar(d, binomial()),
  cox = function(d) scalar(d, cox.ph()),
  fosr = fosr, fosr_whitened = fosr_whitened, fofr = fofr
)

arguments <- commandArgs(trailingOnly = TRUE)
index <- read.csv(file.path(arguments[2], "index.csv"))
fits <- lapply(split(index, index$set), function(arrays) {
  d <- Map(function(name, rows, columns) {
    values <- readBin(file.path(arguments[2], paste0(arrays$set[1], "_", name)), "double", rows * columns)
    drop(matrix(values, rows, columns, byrow = TRUE))
  }, arrays$name, arrays$rows, arrays$columns)
  seconds <- system.time(fit <- models[[arguments[1]]](d), gcFirst = FALSE)[["elapsed"]]
  cbind(set = arrays$set[1], fit, seconds = seconds)
})
write.csv(do.call(rbind, fits), file.path(arguments[2], "fits.csv"), row.names = FALSE)
